import java.util.zip.CRC32;
import loci.common.DebugTools;
import loci.formats.ImageReader;
import loci.formats.MetadataTools;
import loci.formats.meta.IMetadata;

/** Prints what Bio-Formats makes of each file: one line of tab-separated values for each image. */
public class ReadTiff {
    public static void main(String[] files) throws Exception {
        DebugTools.setRootLevel("OFF");
        for (String file : files) {
            try (ImageReader reader = new ImageReader()) {
                IMetadata metadata = MetadataTools.createOMEXMLMetadata();
                reader.setMetadataStore(metadata);
                reader.setFlattenedResolutions(false);
                reader.setId(file);
                for (int image = 0; image < reader.getSeriesCount(); image++) {
                    reader.setSeries(image);
                    CRC32 pixels = new CRC32();
                    for (int t = 0; t < reader.getSizeT(); t++)
                        for (int c = 0; c < reader.getSizeC(); c++)
                            for (int z = 0; z < reader.getSizeZ(); z++)
                                pixels.update(reader.openBytes(reader.getIndex(z, c, t)));
                    System.out.print(file + "\t" + reader.getFormat() + "\t" + pixels.getValue());
                    System.out.print("\t" + reader.getResolutionCount());
                    var step = metadata.getPixelsPhysicalSizeX(image);
                    System.out.print("\t" + (step == null ? 1 : step.value()));
                    for (int c = 0; c < reader.getSizeC(); c++)
                        System.out.print("\t" + metadata.getChannelName(image, c));
                    System.out.println();
                }
            }
        }
    }
}
