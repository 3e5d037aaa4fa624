"""The verdicts as JUnit XML, within both Ant's schema and that of Jenkins' xUnit."""

import re
from datetime import UTC, datetime
from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, SubElement, indent

from softpid.config.text import replacing
from softpid.testbench.results import Verdicts

_COLOURS = re.compile(r"\x1b\[[0-9;]*[A-Za-z]")
_NOT_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def printable(text: str) -> str:
    """Without a terminal's colours, and without the characters that XML cannot hold."""
    return _NOT_XML.sub("\ufffd", _COLOURS.sub("", text))


def write_junit(verdicts: Verdicts, path: Path) -> None:
    scenarios, name = verdicts.scenarios, printable(verdicts.name).strip() or "softpid"
    root = Element("testsuites")
    suite = SubElement(
        root,
        "testsuite",
        name=name,
        package="softpid",
        id="0",
        hostname="localhost",
        timestamp=f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%S}",
        tests=str(len(scenarios)),
        failures=str(sum(scenario.verdict == "fail" for scenario in scenarios)),
        errors=str(sum(scenario.verdict == "invalid" for scenario in scenarios)),
        skipped="0",
        time=f"{sum(scenario.seconds for scenario in scenarios):.3f}",
    )
    SubElement(SubElement(suite, "properties"), "property", name="mode", value=verdicts.mode)
    for scenario in scenarios:
        keys = {"name": printable(scenario.name), "time": f"{scenario.seconds:.3f}"}
        case = SubElement(suite, "testcase", keys, classname=name)
        if scenario.verdict != "pass":
            tag = "failure" if scenario.verdict == "fail" else "error"
            fault = SubElement(
                case, tag, type=scenario.verdict, message=printable(scenario.reasons[0])
            )
            said = (
                ["", "The device's output:", scenario.device_output]
                if scenario.device_output
                else []
            )
            fault.text = printable("\n".join([*scenario.reasons, *said]))
    said = [f"{s.name}:\n{s.device_output}" for s in scenarios if s.device_output]
    logged = [f"{s.name}: {line}" for s in scenarios for line in (*s.warnings, *s.log)]
    SubElement(suite, "system-out").text = printable("\n".join(said))
    SubElement(suite, "system-err").text = printable("\n".join(logged))
    indent(root)
    with replacing(path) as draft:
        ElementTree(root).write(draft, "utf-8", xml_declaration=True)
