"""A zone whose updates wait must not use up the threads."""

import threading
from contextlib import closing
from functools import partial

from hairpin.control.userspace.crew import THREADS, Crew
from support.server import PATIENCE, eventually


def test_a_line_that_waits_holds_up_no_other_and_keeps_its_order():
    gate, done, numbers = threading.Event(), [], range(2 * THREADS)

    def wait(number):
        gate.wait(PATIENCE)
        done.append(number)

    with closing(Crew()) as crew:
        for number in numbers:
            crew.run_in_line(b"busy", partial(wait, number))
        crew.run_in_line(b"other", partial(done.append, "other"))
        assert eventually(done.copy) == ["other"]
        assert crew.length_of(b"busy") == len(numbers)
        gate.set()
        eventually(lambda: not crew.waiting)
    assert done == ["other", *numbers]
