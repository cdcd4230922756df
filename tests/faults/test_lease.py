"""One command at a time on an experiment in S3."""

import json
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from faults.s3_proxy import s3_proxy
from forecast_platform.errors import InputError, WorkError
from forecast_platform.experiment import lease
from forecast_platform.experiment.lock import LOCK, is_locked, locked
from forecast_platform.experiment.s3_object import S3Object
from forecast_platform.folder import Folder
from mlflow_server import wait_until

pytestmark = pytest.mark.slow


def lease_of_another(renewed=None):
    return json.dumps({"id": "other", "host": "elsewhere", "pid": 1, "renewed": renewed or time.time()})


def winners(folder, monkeypatch, lag=0.0):
    """Two commands both find the experiment free. One of them then writes `lag` seconds after the other."""
    both_looked, both_tried, write = threading.Barrier(2), threading.Barrier(2), S3Object.write
    command = threading.local()

    def write_after_both_looked(self, *args, **kwargs):
        if not vars(command).get("looked"):
            command.looked = True
            time.sleep(lag * both_looked.wait(30))
        return write(self, *args, **kwargs)

    def wins(_):
        try:
            with locked(folder):
                both_tried.wait(30)
                return True
        except InputError as error:
            assert "Another command" in str(error)
            both_tried.wait(30)
            return False

    with monkeypatch.context() as patch, ThreadPoolExecutor(2) as threads:
        patch.setattr(S3Object, "write", write_after_both_looked)
        return sum(threads.map(wins, range(2)))


def test_of_two_commands_that_race_exactly_one_wins(bucket, monkeypatch):
    for number in range(20):
        folder = Folder.at(f"{bucket}/race-{number}")
        # The longest lag outlasts the pause after which a lease without conditions is read back.
        assert winners(folder, monkeypatch, lag=(0, 0, 0.01, 0.1, 0.8)[number % 5]) == 1
        assert not folder.has(LOCK)


@pytest.mark.parametrize("lag", [0, 0.8])
def test_of_two_that_race_for_an_expired_lease_exactly_one_wins(bucket, monkeypatch, lag):
    folder = Folder.at(f"{bucket}/expired-{lag}")
    folder.write(LOCK, lease_of_another())
    assert is_locked(folder)
    monkeypatch.setattr(lease, "EXPIRY_SECONDS", 4)
    wait_until(lambda: not is_locked(folder))
    assert winners(folder, monkeypatch, lag) == 1


def test_a_lease_is_renewed_and_a_slow_clock_does_not_expire_it(bucket, monkeypatch):
    monkeypatch.setattr(lease, "_RENEW_SECONDS", 0.2)
    folder = Folder.at(f"{bucket}/renewed")
    with locked(folder) as atomic:
        first = folder.read(LOCK)
        wait_until(lambda: folder.read(LOCK) != first)
        assert atomic and is_locked(folder)
    folder.write(LOCK, lease_of_another(renewed=time.time() - 3600))
    with pytest.raises(InputError, match="Another command"), locked(folder):
        pass


@pytest.mark.parametrize("step", ["renew", "release"])
def test_a_takeover_between_a_read_and_a_write_stands(bucket, monkeypatch, step):
    folder, read = Folder.at(f"{bucket}/between-{step}"), S3Object.read
    mine = lease.Lease(str(folder / LOCK))
    assert mine.acquire()

    def read_and_lose(self):
        version = read(self)
        folder.write(LOCK, lease_of_another(renewed=1))
        return version

    monkeypatch.setattr(S3Object, "read", read_and_lose)
    assert not getattr(mine, step)()
    assert folder.read(LOCK).decode() == lease_of_another(renewed=1)


@pytest.mark.parametrize("ended", [False, True])
def test_a_command_whose_lease_was_taken_over_stops(bucket, monkeypatch, ended):
    folder = Folder.at(f"{bucket}/taken-{ended}")
    monkeypatch.setattr(lease, "_RENEW_SECONDS", 0.5)
    with pytest.raises(WorkError, match="took over"), locked(folder):
        wait_until(lambda: folder.remove(LOCK) if ended else folder.write(LOCK, lease_of_another()))
    assert is_locked(folder) != ended


@pytest.mark.parametrize("content", ["", "[]", '{"id": 1}'])
def test_a_damaged_lease_holds_nothing(bucket, content):
    folder = Folder.at(f"{bucket}/damaged")
    folder.write(LOCK, content)
    with locked(folder):
        assert is_locked(folder)


@pytest.mark.parametrize("conditions", ["ignored", "refused"])
def test_a_server_without_conditional_writes_works_with_a_warning(bucket, conditions, monkeypatch, caplog):
    folder = Folder.at(f"{bucket}/{conditions}")
    caplog.set_level("INFO", "forecast_platform")
    with s3_proxy(conditions, monkeypatch):
        with locked(folder) as atomic, pytest.raises(InputError, match="Another command"), locked(folder):
            pass
        assert not atomic and not is_locked(folder)
    assert "no conditional writes" in caplog.text


def test_a_missing_bucket_is_bad_input(bucket):
    with pytest.raises(InputError, match="no bucket 'absent'"), locked(Folder.at("s3://absent/one")):
        pass
