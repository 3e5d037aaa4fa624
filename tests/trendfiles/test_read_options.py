from softpid.cli.trend_options import _OPTIONS
from softpid.trendfiles.read_options import Options, ReadingKeys


def test_the_keywords_the_checks_and_the_flags_name_the_same_options():
    assert set(ReadingKeys.__annotations__) == set(Options.model_fields) == set(_OPTIONS)
