"""Every structure is solved once, whichever groups die, and the log survives being cut short."""

import os
import random
import signal
from collections import Counter, defaultdict
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import pytest
from ase.build import bulk
from command import in_process
from hypothesis import given
from hypothesis import strategies as st
from studies.loopback import client_of

from stdask.input.input_file import load_settings
from stdask.job.studies.dealer import Dealer
from stdask.job.studies.sharing import Sharing
from stdask.parallel.cluster import DaskCluster
from stdask.parallel.crew import crew_of
from stdask.parallel.executor import Threads, WorkerLost
from stdask.parallel.field import Field
from stdask.parallel.layout import Layout
from stdask.parallel.resources import Cores
from stdask.setup.resolve import resolve
from stdask.storage.answer_log import FILE, AnswerLog
from stdask.storage.answers import Answer


class ToyCrew:
    """Groups that finish in a random order, and die of the structures in `killers`."""

    def __init__(self, size, seed, killers=()):
        self.size, self.killers, self.random = size, set(killers), random.Random(seed)
        self.busy, self.given = {}, defaultdict(list)

    def __len__(self):
        return self.size

    def submit(self, group, _function, parcel, _lanes):
        assert group not in self.busy
        self.busy[group] = parcel

    def wait(self):
        parcel = self.busy.pop(group := self.random.choice(list(self.busy)))

        def outcome():
            if self.killers & {order.blank.index for order in parcel}:
                raise WorkerLost
            self.given[group] += [order.blank for order in parcel]
            return [Answer(index=o.blank.index, converged=True, seconds=0.2) for o in parcel]

        return group, outcome


def order(index, lane=None):
    return SimpleNamespace(blank=Answer(index=index, lane=lane))


@given(
    st.integers(1, 6), st.integers(1, 60), st.sets(st.integers(0, 59), max_size=3), st.integers()
)
def test_each_structure_is_answered_once_and_only_a_killer_fails(groups, count, killers, seed):
    orders, answers = list(map(order, range(count))), []
    piles = [pile for pile in (orders[:7], orders[7:]) if pile]
    with patch("gc.collect"):
        Dealer(ToyCrew(groups, seed, killers)).deal(piles, answers.extend)
    assert sorted(answer.index for answer in answers) == list(range(count))
    assert {a.index for a in answers if not a.converged} == killers & set(range(count))


def test_groups_work_along_a_trajectory():
    crew = ToyCrew(4, 0)
    Dealer(crew).deal([list(map(order, range(400)))], lambda _: None)
    steps = np.concatenate([np.diff([a.index for a in seen]) for seen in crew.given.values()])
    assert len(crew.given) == 4 and np.mean(steps == 1) > 0.95


def test_lanes_stay_with_their_groups_and_are_spread_evenly():
    dealer = Dealer(crew := ToyCrew(3, 0))
    dealer.deal_lanes([order(lane, lane) for lane in range(8)], lambda _: None)
    crew.given.clear()
    for _ in range(3):
        dealer.deal_lanes([order(lane, lane) for lane in (0, 1, 3, 4, 6, 7)], lambda _: None)
    for seen in crew.given.values():
        assert list(Counter(answer.lane for answer in seen).values()) == [3, 3]


def test_small_structures_get_a_core_each_and_a_few_large_ones_get_groups():
    def setup(cells):
        system = {"structure": bulk("Al", cubic=True), "repeat": [cells] * 3}
        return resolve(load_settings({"system": system, "method": {"name": "wang-teter"}}))

    small, large, cluster = setup(2), setup(16), Cores(32, 4, 10**12, mpi=True)
    many = Sharing.of(small, 5000, 5000, cluster)
    assert (many.groups, many.cores) == (32, 1)
    few = Sharing.of(large, 2, 100, cluster)
    assert (few.groups, few.cores) == (2, 16)
    assert (
        Sharing.of(small, 3, 3, Cores(4, 4)).groups == 1
    )  # Processes would not repay their start.
    assert Sharing.of(large, 1, 1, Cores(7, 2)).groups == 1  # One worker has a thread more.
    tight = Cores(8, 8, 3 * Sharing.of(large, 1, 1, Cores(1)).plan.peak_memory)
    assert 1 < Sharing.of(large, 5000, 5000, tight).groups <= 3


def test_a_time_limit_must_hold_one_structure(tmp_path):
    bulk("Al", cubic=True).repeat(20).write(tmp_path / "al.traj")
    source = tmp_path / "al.toml"
    source.write_text('[system]\nstructure = ["al.traj"]\n[method]\nname = "wang-teter"')
    command = ["submit", source, "--dry-run", "--tasks", 1, "--threads", 1, "--time"]
    refusal = in_process(*command, "0:01:00", status=2).stderr
    assert "has no checkpoint" in refusal
    assert "#SBATCH" in in_process(*command, refusal.split()[-1]).stdout


def test_a_child_keeps_its_object_and_is_replaced_when_it_dies():
    def call(function):
        crew.submit(0, function)
        return crew.wait()[1]()

    with crew_of(Threads(2), 2, 1, lambda executor: [executor.cores]) as crew:
        child = call(lambda kept: kept.append(print("noise")) or os.getpid())
        assert child != os.getpid() and call(lambda kept: kept) == [1, None]
        with pytest.raises(ZeroDivisionError):
            call(lambda _: 1 / 0)
        with pytest.raises(WorkerLost):
            call(lambda _: os.kill(os.getpid(), signal.SIGKILL))
        child, kept = call(lambda kept: (os.getpid(), kept))
        assert kept == [1]
    with pytest.raises(ProcessLookupError):
        os.kill(child, 0)


def test_groups_of_workers_keep_to_their_own_and_a_post_outlives_its_worker():
    def places(executor):
        from distributed import get_worker

        field = Field.from_array(np.zeros(8), Layout.regular((8,), (2,)))
        return executor.run(field.map(lambda _: {get_worker().address}).fold(set.union))[0]

    def address(_kept):
        from distributed import get_worker

        return get_worker().address

    with client_of(4) as client:
        with crew_of(DaskCluster(client), 2, 2, lambda executor: executor) as crew:
            crew.submit(0, places), crew.submit(1, places)
            first, second = (crew.wait()[1]() for _ in range(2))
        assert len(first) == len(second) == 2 and not first & second

        with crew_of(DaskCluster(client), 4, 1, lambda _: None) as crew:
            crew.submit(0, address)
            client.retire_workers([lost := crew.wait()[1]()])
            crew.submit(0, address)
            with pytest.raises(WorkerLost):
                crew.wait()[1]()
            crew.submit(0, address)
            assert crew.wait()[1]() != lost


@given(st.integers(1, 600))
def test_a_log_that_is_cut_short_loses_only_its_end(tmp_path_factory, cut):
    work = tmp_path_factory.mktemp("log")
    answers = [Answer(index=index, converged=True, energy=index / 3) for index in range(4)]
    AnswerLog.begun(work, {"job": "batch"}, answers)
    (work / FILE).write_bytes(text := (work / FILE).read_bytes()[:-cut])
    log = AnswerLog(work)
    assert len(log) == text.count(b"\n") - 1 + text.endswith(b"{}}")  # or lacks only its newline
    log.append(answers[len(log) :])
    assert [answer.energy for answer in AnswerLog(work)] == [index / 3 for index in range(4)]
