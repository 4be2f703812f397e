import queue
import threading
from contextlib import closing

from hairpin.control.zones.scheduler import Scheduler


def test_a_job_asked_for_while_it_runs_runs_once_more():
    started, release = queue.Queue(), threading.Semaphore(0)

    def job():
        started.put("job")
        release.acquire()

    with closing(Scheduler("test", 4)) as scheduler:
        scheduler.schedule(job, 1000)
        scheduler.schedule(job)
        started.get(timeout=30)
        for _ in range(5):
            scheduler.schedule(job)
        scheduler.schedule(lambda: started.put("other"), 0.05)
        assert started.get(timeout=30) == "other"
        release.release(10)
        assert started.get(timeout=30) == "job"
        scheduler.schedule(lambda: started.put("last"), 0.05)
        assert started.get(timeout=30) == "last"


def test_a_failed_or_cancelled_job_stops_no_other(caplog):
    done = queue.Queue()

    def cancelled():
        done.put("cancelled")

    with closing(Scheduler("test", 1)) as scheduler:
        release = threading.Event()
        scheduler.schedule(release.wait)
        scheduler.schedule(cancelled)
        scheduler.cancel(cancelled)
        scheduler.schedule(lambda: 1 / 0)
        scheduler.schedule(lambda: done.put("ran"))
        release.set()
        assert done.get(timeout=30) == "ran"
    assert "ZeroDivisionError" in caplog.text


def test_a_full_lane_delays_neither_another_lane_nor_a_job_that_is_rushed():
    started, release = queue.Queue(), threading.Event()

    def job(name):
        return lambda: started.put(name) or release.wait(30)

    with closing(Scheduler("test", 8, per_lane=2)) as scheduler:
        for number in range(20):
            scheduler.schedule(job(number), lane="slow")
        assert {started.get(timeout=30) for _ in range(2)} == {0, 1}
        scheduler.schedule(job("other"), lane="other")
        assert started.get(timeout=30) == "other"
        scheduler.rush(job("rushed"), "slow")
        assert started.get(timeout=30) == "rushed"
        release.set()
        assert {started.get(timeout=30) for _ in range(18)} == set(range(2, 20))
