import json


def command() -> None:
    """Print the JSON Schema of a config file, for an editor."""
    from softpid.config.json_schema import schema

    print(json.dumps(schema(), indent=1))
