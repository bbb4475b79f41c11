"""Every rule that moves an experiment, a root or a job.

These are pure functions: what is known and what was seen go in, with the time, and what is known now comes
out. Services do the seeing, and `decide` loads the facts and stores the difference in one transaction.

An *acquisition* is what a microscope made once, and is known by the marks that it wrote into its images. A
`Copy` is one experiment: that acquisition at one path. Its *twins* are the other copies. Sizes and times only
ever say "look again"; the checksums, of which none is forgotten, say what changed.

    seen                       module                  decides
    a stamp changes            content.looks           arriving
    a reader's quick check     content.settling        whether the verdict waits, and when to look again
                               content.identity        the same acquisition, or another under its name
                               content.looks           its files and findings; a new version
    every byte                 content.checksums       nothing new, growth, a repair, an edit, or damage
                               content.flaws           what its pixels show, and what the verdict rests on
    "these bytes are right"    content.accepting       which files are meant, here and in its twins
    a file leaves its place    custody.grades, fates   who else holds it; kept, pending or lost
                               custody.removals        what that means for an experiment that stays
                               custody.departures      and for one that has gone, or for very many
                               custody.moves           where its checksums go
    a twin is read             custody.disputes        whether the two differ, or one is incomplete
    "may I delete it?"         custody.wiping          yes, or why not
    a run grows                telling.runs            damage, a stall, lost signal, a disk that will fill
    a root's own folder        roots                   online, offline, left, retired
    a worker's word            work.jobs               done, again, failed, or held up
    an output is lost          work.outputs            made again, or an alert

Whatever changes an experiment's findings ends in `telling.verdicts`, which sets its state and plans its job.
`telling.harms` lists what is wrong, and `telling.incidents` says which of that people have yet to hear of.
"""
