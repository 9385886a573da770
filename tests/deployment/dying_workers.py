"""Runs every command, and kills a Python worker in each pass once it has handed on a part of its result."""

import os
import signal
from pathlib import Path
from uuid import uuid4

from pyspark import TaskContext
from pyspark.sql.classic.dataframe import DataFrame

from tests.deployment.every_command import run_all


def map_and_die(frame, function, *arguments, real=DataFrame.mapInArrow, **keywords):
    mark = Path(f"killed-{uuid4()}").absolute()

    def mortal(batches):
        for batch in function(batches):
            yield batch
            if TaskContext.get().attemptNumber() == 0 and not mark.exists():
                mark.touch()
                os.kill(os.getpid(), signal.SIGKILL)

    return real(frame, mortal, *arguments, **keywords)


if __name__ == "__main__":
    DataFrame.mapInArrow = map_and_die
    run_all()
