import pytest

from clusters import QUICK, Recorder, fragile_registered, small_problem
from forecast_platform.cluster import connect
from forecast_platform.members.planning import Limits
from forecast_platform.training.records import Job


@pytest.mark.slow
def test_a_job_that_keeps_killing_its_task_fails_alone_and_the_rest_share_a_process(tmp_path):
    from forecast_platform.cluster.tasks import JobTasks

    settings = [{"fault": "die"}, *[{"marker": str(tmp_path / "seen")}] * 2]
    jobs = [
        Job(kind="baseline", number=number, model="fragile", settings=QUICK | own, seed=0)
        for number, own in enumerate(settings)
    ]
    with fragile_registered(), connect("local", log=tmp_path / "ray.log", workers=2) as cluster:
        heard = Recorder()
        JobTasks(cluster, cluster.worker_config(small_problem(), ["fragile"]), [jobs], Limits(), heard).wait()
    assert [attempt.status for attempt in heard.attempts] == ["failed", "finished", "finished"]
    assert heard.attempts[0].reason.startswith("Its worker died 3 times.") and len(heard.losses) == 2
    assert len(list(tmp_path.glob("seen.*"))) == 1
