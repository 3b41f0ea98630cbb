"""The `assign` and `grade` commands of `run.py`."""

import signal
import sys

import run
from coursework.grading import grade
from coursework.release import CourseworkError, release
from coursework.workers import usual_timeout

if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    options, _ = run.parse(sys.argv[1:])
    try:
        if options.command == "assign":
            seed = options.seed or 0
            release(options.output, seed)
            print(f"The students' copies are in {options.output}. Grade with --seed {seed}.")
        else:
            grade(
                options.submissions,
                options.output,
                options.seed,
                options.timeout or usual_timeout(),
                jobs=options.jobs,
                worksheet=options.worksheet,
                plain=options.plain,
                assignment=options.assignment,
            )
    except (CourseworkError, OSError) as error:
        sys.exit(str(error))
    except KeyboardInterrupt:
        sys.exit(130)
