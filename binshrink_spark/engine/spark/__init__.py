"""`Frame` on Spark, through no more than the DataFrame API that Spark Connect offers."""
