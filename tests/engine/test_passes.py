import numpy as np
from pyspark import TaskContext

from binshrink_spark.engine.spark import passes
from binshrink_spark.rates.linear.region import replicate


def test_replicates_are_the_same_in_any_number_of_tasks(spark, monkeypatch):
    buckets, tasks = np.random.default_rng(0).random((50, 11)), []

    def in_tasks(function, items):
        found = passes.map_in_tasks(spark, lambda x: (TaskContext.get().partitionId(), function(x)), items)
        tasks.append(len({task for task, _ in found}))
        return [block for _, block in found]

    on_driver = replicate(buckets, 900, 7)
    assert len(np.unique(on_driver, axis=0)) == 900
    for limit in (1, 3):
        monkeypatch.setattr(passes, "MAX_TASKS", limit)
        np.testing.assert_array_equal(replicate(buckets, 900, 7, in_tasks), on_driver)
    assert tasks == [1, 3]
