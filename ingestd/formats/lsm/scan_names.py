"""Names for the ids in the scan information, by the block that they stand in."""

from __future__ import annotations


def _block(prefix: int, *runs: tuple[int, str]) -> dict[int, str]:
    """Each run gives consecutive ids their names, from the id that it states."""
    return {prefix << 24 | first + step: name for first, run in runs for step, name in enumerate(run.split())}


LISTS = {
    0x20000000: "tracks",
    0x30000000: "lasers",
    0x60000000: "detection_channels",
    0x80000000: "illumination_channels",
    0xA0000000: "beam_splitters",
    0xC0000000: "data_channels",
    0x11000000: "timers",
    0x13000000: "markers",
}

ENTRIES = {
    **_block(
        0x10,
        (0x01, "name description notes objective processing_summary special_scan_mode scan_type scan_mode"),
        (0x09, "number_of_stacks lines_per_plane samples_per_line planes_per_volume"),
        (0x0D, "images_width images_height images_number_planes images_number_stacks images_number_channels"),
        (0x12, "line_scan_xy_size scan_direction time_series original_scan_data zoom_x zoom_y zoom_z"),
        (0x19, "sample_0_x sample_0_y sample_0_z sample_spacing line_spacing plane_spacing"),
        (0x1F, "plane_width plane_height volume_depth"),
        (0x23, "nutation"),
        (0x34, "rotation precession sample_0_time start_trigger_in start_trigger_out start_event"),
        (0x40, "start_time stop_trigger_in stop_trigger_out stop_event stop_time use_rois"),
        (0x46, "use_reduced_memory_rois user use_bc_correction bc_position_1"),
        (0x50, "bc_position_2 interpolation_y camera_binning camera_supersampling"),
        (0x54, "camera_frame_width camera_frame_height camera_offset_x camera_offset_y"),
        (0x59, "rt_binning rt_frame_width rt_frame_height rt_region_width rt_region_height"),
        (0x5E, "rt_offset_x rt_offset_y rt_zoom rt_line_period prescan scan_direction_z"),
    ),
    **_block(
        0x40,
        (0x01, "multiplex_type multiplex_order sampling_mode sampling_method sampling_number acquire"),
        (0x07, "sample_observation_time"),
        (0x0B, "time_between_stacks name collimator_1_name collimator_1_position collimator_2_name"),
        (0x10, "collimator_2_position is_bleach_track is_bleach_after_scan_number bleach_scan_number"),
        (0x14, "trigger_in trigger_out is_ratio_track bleach_count spi_center_wavelength pixel_time"),
        (0x20, "condenser_front_lens_id condenser_front_lens field_stop_id field_stop"),
        (0x24, "condenser_aperture_id condenser_aperture condenser_revolver_id condenser_filter"),
        (0x28, "transmission_filter_1_id transmission_1"),
        (0x30, "transmission_filter_2_id transmission_2 repeat_bleach enable_spot_bleach_position"),
        (0x34, "spot_bleach_x spot_bleach_y bleach_z tube_lens_id tube_lens_position"),
        (0x39, "transmitted_light reflected_light simultaneous_grab_and_bleach bleach_pixel_time"),
    ),
    **_block(0x50, (0x01, "name acquire power")),
    **_block(
        0x70,
        (0x03, "detector_gain detector_gain_last amplifier_gain amplifier_gain_last"),
        (0x07, "amplifier_offset amplifier_offset_last pinhole_diameter counting_trigger acquire"),
        (0x0C, "detector_name amplifier_name pinhole_name filter_set_name filter_name"),
        (0x13, "integrator_name name detector_gain_bc_1 detector_gain_bc_2"),
        (0x17, "amplifier_gain_bc_1 amplifier_gain_bc_2 amplifier_offset_bc_1"),
        (0x20, "amplifier_offset_bc_2 spectral_scan_channels spi_wavelength_start spi_wavelength_end"),
        (0x26, "dye_name dye_folder"),
    ),
    **_block(0x90, (0x01, "name power wavelength acquire detection_channel_name power_bc_1 power_bc_2")),
    **_block(0xB0, (0x01, "filter_set filter name")),
    **_block(
        0xD0,
        (0x01, "name"),
        (0x04, "color sample_type bits_per_sample ratio_type ratio_track_1 ratio_track_2"),
        (0x0A, "ratio_channel_1 ratio_channel_2 ratio_const_1 ratio_const_2 ratio_const_3 ratio_const_4"),
        (0x10, "ratio_const_5 ratio_const_6 ratio_first_images_1 ratio_first_images_2"),
        (0x14, "dye_name dye_folder spectrum acquire"),
    ),
    **_block(0x12, (0x01, "name"), (0x03, "interval trigger_in trigger_out")),
    **_block(0x14, (0x01, "name description trigger_in trigger_out")),
}
