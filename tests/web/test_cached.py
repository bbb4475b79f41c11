from itertools import count

from ingestd.web import cached
from tests.support.waiting import until


def test_a_quick_answer_is_always_fresh(monkeypatch):
    monkeypatch.setattr(cached, "_QUICK_SECONDS", 1000)
    answers = cached.CachedAnswer(count().__next__)
    assert [answers.get(), answers.get()] == [0, 1]


def test_a_slow_answer_is_the_last_one_and_catches_up(monkeypatch):
    monkeypatch.setattr(cached, "_QUICK_SECONDS", 0)
    answers = cached.CachedAnswer(count().__next__)
    assert [answers.get(), answers.get()] == [0, 0]
    assert until(answers.get) >= 1


def test_an_old_answer_is_never_shown(monkeypatch):
    monkeypatch.setattr(cached, "_QUICK_SECONDS", 0)
    monkeypatch.setattr(cached, "_OLDEST_SECONDS", 0)
    answers = cached.CachedAnswer(count().__next__)
    assert [answers.get(), answers.get()] == [0, 1]
