"""Every rule that moves an experiment, a root or a job.

These are pure functions: what is known and what was seen go in, with the time, and what is known now comes
out. Services do the seeing, and `catalogue` loads the facts and stores the difference in one transaction.

An *acquisition* is what a microscope made once, and is known by the marks that it wrote into its images. A
`Copy` is one experiment: that acquisition at one path. Its *twins* are the other copies. Sizes and times only
ever say "look again"; the checksums, of which none is forgotten, say what changed.

    seen                       module        decides
    a stamp changes            looks         arriving
    a reader's quick check     settling      whether the verdict waits, and when to look again
                               identity      the same acquisition, or another under its name
                               looks         its files and findings; a new version
                               removals      which of its lost files are missed
    every byte                 checksums     nothing new, growth, a repair, an edit, or damage
                               flaws         what its pixels show, and what the verdict rests on
    a run grows                runs          damage, a stall, lost signal, a disk that will fill
    a path is gone             departures    moved, wiped, lost, or too many to believe
                               regrouping    which other experiments have its files now
    a root's own folder        roots         online, offline, left, retired
    a worker's word            jobs          done, again, failed, or held up
    an output is lost          outputs       made again, or an alert
    "these bytes are right"    accepting     which files are meant, here and in its twins
    "may I delete it?"         wiping        yes, or why not

Whatever changes an experiment's findings ends in `verdicts`, which compares it with its `twins`, sets its
state, plans its job, and tells people once.
"""
