"""A Spark Connect server within the tests' own Spark, which has already started and compiled its queries."""

import socket
from contextlib import contextmanager


@contextmanager
def connect_server(spark):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = str(free.getsockname()[1])
    context, service = spark._jsc.sc(), spark._jvm.org.apache.spark.sql.connect.service.SparkConnectService
    context.conf().set("spark.connect.grpc.binding.address", "127.0.0.1")
    context.conf().set("spark.connect.grpc.binding.port", port)
    service.start(context)
    try:
        yield f"sc://127.0.0.1:{port}"
    finally:
        service.stop(spark._jvm.scala.Option.empty(), spark._jvm.scala.Option.empty())
