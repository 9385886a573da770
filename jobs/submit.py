"""Any command under spark-submit. The package must be installed on the driver and on the executors.

spark-submit --master yarn jobs/submit.py run conf/nightly_ctr.yaml
"""

from binshrink_spark.cli import process

if __name__ == "__main__":
    process()
