"""From a graph of terms to the stages of a scan."""
