import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pyspark
import pytest

from binshrink_spark.engine.session import session
from binshrink_spark.io.places.sessions import has_a_master


def test_the_callers_session_is_used_as_it_is_from_any_thread(spark):
    before = spark.sql("SET").collect()
    with ThreadPoolExecutor(1) as other:
        assert other.submit(session, keeps_tables=True).result() is session() is spark
    assert spark.sql("SET").collect() == before


@pytest.mark.parametrize(
    ("arguments", "defaults", "expected"),
    [
        ("--driver-memory 8g pyspark-shell", "# spark.master yarn", False),
        ("--master yarn pyspark-shell", "", True),
        ("", "spark.ui.enabled true\nspark.master yarn", True),
    ],
)
def test_a_configured_master_gets_no_local_settings(arguments, defaults, expected, tmp_path, monkeypatch):
    (tmp_path / "spark-defaults.conf").write_text(defaults)
    monkeypatch.setenv("SPARK_CONF_DIR", str(tmp_path))
    monkeypatch.setenv("PYSPARK_SUBMIT_ARGS", arguments)
    assert has_a_master() == expected


def failure(tmp_path, first="pass", **environment):
    code = f"import sys; {first}; from binshrink_spark.cli import main; sys.exit(main())"
    words = [sys.executable, "-c", code, "estimate", "ads.csv", "--successes", "clicks", "--no-tracking"]
    words += ["--engine", "spark"]
    done = subprocess.run(words, env=os.environ | environment, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 1 and "Traceback" not in done.stderr
    return done.stderr


def test_missing_spark_gets_the_install_command(tmp_path):
    assert 'pip install ".[local]"' in failure(tmp_path, "sys.modules['pyspark'] = None")


def test_missing_java_gets_the_install_command(tmp_path):
    assert "none was found. JAVA_HOME is" in failure(tmp_path, JAVA_HOME=str(tmp_path))


def test_old_java_gets_the_install_command(tmp_path):
    java = tmp_path / "bin" / "java"
    java.parent.mkdir()
    java.write_text("#!/bin/sh\necho 'openjdk version \"1.7.0_352\"' >&2\nexit 1\n")
    java.chmod(0o755)
    message = failure(tmp_path, JAVA_HOME=str(tmp_path))
    assert f"needs Java {8 if pyspark.__version__ < '4' else 17} or later, and this is Java 7" in message
    assert "To install it: " in message
