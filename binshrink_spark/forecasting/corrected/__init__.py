"""`--adjust-for` and `--cluster`: the counts that independent trials in one context would have given."""
