"""A month of honest work, on the simulation's disks and clock."""

import random
from datetime import timedelta

from tests.support.simulation.facility import Facility
from tests.support.simulation.world import BACKUP, INTERVAL, NAS, PC, PLANNED


def live_a_month(facility, dice):
    world, daemon = facility.world, facility.daemon

    def passes(**time):
        world.now += timedelta(**time)
        facility.catch_up()
        facility.every_promise_holds()

    for day in range(30):
        if day % 7 < 5:
            facility.all_roots_are_back(prompt=True)
            facility.acquire(is_run=day % 2, prompt=True)
            for _ in range(PLANNED - 1):
                world.now += INTERVAL / 2
                facility.take_a_time_point(0, prompt=True)
            for root in (NAS, NAS, BACKUP):
                facility.mirror(dice.randrange(60), root, dice.choice("ac"), prompt=True)
            facility.move(dice.randrange(60), rename=True, prompt=True)
            if day in (8, 22):
                facility.give_new_times(dice.randrange(60), "restore", prompt=True)
            if day == 15:
                facility.the_clock_is_wrong_for_a_scan(365)
            passes(hours=8)
            facility.wipe_what_is_listed(dice.randrange(60), slowly=day % 3 == 0, prompt=True)
            world.disks[PC].reachable = False
        for _ in range(3):
            passes(hours=5 if day % 7 < 5 else 8)
    wiped = daemon.sql("SELECT count(*) FROM experiments WHERE state = 'missing'")[0][0]
    return [kind for (kind,) in daemon.sql("SELECT kind FROM alerts")], wiped


def test_it_sends_no_alert(monkeypatch):
    monkeypatch.setattr("tests.support.simulation.facility.MOST_PLACES", 99)
    facility = Facility(pc_sleeps=True)
    try:
        facility.some_mirrored_data()
        alerts, wiped = live_a_month(facility, random.Random(1))
    finally:
        facility.teardown()
    assert (alerts, wiped > 10) == ([], True)
