import json
import logging
import random
import socket
import struct
from dataclasses import replace

import numpy as np
import pytest

from psstream import mrd
from psstream.pipeline import Noise, NoiseStore
from tests.service.helpers import (
    HEADER,
    HEADER_MESSAGE,
    OPENING,
    Peer,
    as_bytes,
    converse,
    last_scan,
    readouts,
    texts,
    toy_service,
    values,
)

CLOSE = mrd.Close()
NOISE_QUERY = """<?xml version="1.0"?><gadgetronStreamConfiguration xmlns="http://gadgetron.sf.net/gadgetron">
<gadget><classname>NoiseSummaryGadget</classname><property><name>noise_file</name>
<value>GadgetronNoiseCovarianceMatrix_{}</value></property></gadget></gadgetronStreamConfiguration>"""


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    with toy_service(noise_dir=tmp_path_factory.mktemp("noise"), settings={"gain": "10"}) as service:
        yield service


def settings(**parameters):
    return mrd.Text(json.dumps({"version": "1.1.0", "parameters": parameters}))


def header_with(**parameters):
    return mrd.HeaderText(mrd.header_xml(replace(HEADER, user_parameters=parameters)))


@pytest.mark.parametrize("name", ["psstream", "psstream.xml", "default.xml", "openrecon", ""])
def test_a_scan_gets_its_images_and_close_and_nothing_else(service, name):
    reply = converse(service.port, mrd.ConfigName(name), HEADER_MESSAGE, *readouts(3), CLOSE)
    assert values(reply) == [0, 10, 20]
    assert reply[3:] == [CLOSE]
    status = service.monitor.status().recent[0]
    assert (status.outcome, status.readouts, status.frames) == ("completed", 3, 3)


def test_images_come_while_the_scan_runs_and_flag_25_does_not_end_it(service):
    with Peer(service.port) as peer:
        peer.send(*OPENING)
        for readout in readouts(3, flags=mrd.Flag.LAST_IN_MEASUREMENT):
            peer.send(readout)
            assert values(peer.take(1)) == [10 * readout.header.scan_counter]


def test_a_stream_sent_byte_by_byte(service):
    waveform = mrd.Waveform(mrd.WaveformHeader(), np.ones((2, 3), np.uint32))
    with Peer(service.port) as peer:
        for byte in as_bytes(*OPENING, settings(gain=3), waveform, *readouts(2), CLOSE):
            peer.send(bytes([byte]))
        assert values(peer.rest()) == [0, 3]


@pytest.mark.parametrize(
    ("opening", "gain"),
    [
        ([HEADER_MESSAGE], 10),
        ([mrd.ConfigText("psstream\r\n"), HEADER_MESSAGE], 10),
        ([OPENING[0], header_with(gain=4, BitsStored=12)], 4),
        ([OPENING[0], header_with(gain=4), settings(gain="5.0", hold="True")], 5),
        ([OPENING[0], settings(gain=6), HEADER_MESSAGE], 6),
        ([mrd.ConfigText(settings(gain=7).text), HEADER_MESSAGE], 7),
        ([*OPENING, struct.pack("<HI", 5, 54) + '{"parameters":{"gain":8}}\0'.encode("utf-16")], 8),
    ],
)
def test_sources_of_settings(service, opening, gain):
    reply = converse(service.port, *opening, *readouts(1, start=1), CLOSE)
    assert (values(reply), texts(reply)) == ([gain], "")


@pytest.mark.parametrize(
    "opening",
    [
        [mrd.ConfigName("double"), HEADER_MESSAGE],
        [*OPENING, settings(config="double", customconfig="")],
        [*OPENING, settings(config="psstream", customconfig="double")],
    ],
)
def test_choosing_a_chain(opening):
    with toy_service() as service:
        assert values(converse(service.port, *opening, *readouts(1, start=1), CLOSE)) == [2]


@pytest.mark.parametrize(
    ("messages", "warning"),
    [
        ([settings(gian=1), *readouts(2)], "unknown setting 'gian'"),
        ([mrd.Text("gain=3"), *readouts(2)], "the text after the header was ignored"),
        ([*readouts(1), settings(gain=3), *readouts(1, start=1)], "JSON settings were ignored"),
        ([settings(chatty=True), *readouts(2)], "mind the gap"),
    ],
)
def test_a_warning_is_sent_once_and_the_scan_goes_on(service, messages, warning):
    reply = converse(service.port, *OPENING, *messages, CLOSE)
    assert values(reply) == [0, 10]
    assert texts(reply).startswith(f"WARNING  {warning}")
    assert texts(reply).count("\n") == 1


def readout_claiming(channels, samples):
    data = bytearray(mrd.encode(readouts(1)[0])[:342])
    struct.pack_into("<HHH", data, 36, samples, channels, channels)
    return bytes(data)


HUGE = replace(HEADER, encodings=(mrd.Encoding(mrd.Space((60000, 8, 1))),))


@pytest.mark.parametrize(
    ("messages", "cause"),
    [
        ([mrd.ConfigName("../../etc/passwd")], "the known ones are default.xml, double, openrecon"),
        ([mrd.ConfigName("os")], "unknown config 'os'"),
        ([b"GET / HTTP/1.1\r\n\r\n"], "this is the MRD port"),
        ([*OPENING, b"\x39\x30"], "unknown message id 12345"),
        ([OPENING[0], OPENING[0]], "a config name came after the config"),
        ([OPENING[0], *readouts(1)], "a readout came after the config and before the header"),
        ([*OPENING, HEADER_MESSAGE], "a header came after the header"),
        ([*OPENING, mrd.Image(mrd.ImageHeader(), np.ones((1, 1, 2, 2), "f4"))], "an image came"),
        ([OPENING[0], mrd.HeaderText(b"Dummy XML header")], "the header is not well-formed XML"),
        ([OPENING[0], mrd.HeaderText(b"<!DOCTYPE a><ismrmrdHeader/>")], "DOCTYPE"),
        ([OPENING[0], struct.pack("<HI", 3, 2**32 - 1)], "over the header limit"),
        ([OPENING[0], mrd.HeaderText(mrd.header_xml(HUGE))], "over the matrix limit"),
        ([*OPENING, readout_claiming(65535, 65535)], "over the message limit"),
        ([*OPENING, readout_claiming(65535, 1)], "65535 channels"),
        ([*OPENING, mrd.Text('{"parameters": ')], "the JSON settings cannot be read"),
        ([*OPENING, mrd.Text('// mine\n{"parameters": {}}')], "the JSON settings cannot be read"),
        ([*OPENING, settings(gain="-1")], "setting 'gain' cannot be '-1'"),
        ([*OPENING, settings(config="nonesuch")], "unknown config 'nonesuch'"),
        ([OPENING[0], header_with(gain="much"), *readouts(1)], "setting 'gain' cannot be 'much'"),
        ([*OPENING, CLOSE], "the scan has no readouts"),
        ([mrd.ConfigText("<configuration><stream/></configuration>"), HEADER_MESSAGE], "Gadgetron's gadgets"),
        ([mrd.ConfigName("isalive.xml"), HEADER_MESSAGE, *readouts(1)], "takes no readouts"),
    ],
)
def test_bad_input_gets_its_cause_and_close_and_the_server_lives_on(service, messages, cause):
    error, close = converse(service.port, *messages)
    assert error.text.startswith("ERROR    ")
    assert cause in error.text
    assert close == CLOSE
    assert service.monitor.status().recent[0].outcome == "failed"
    assert values(converse(service.port, *OPENING, *readouts(2), CLOSE)) == [0, 10]


def test_what_came_before_a_bad_message_is_still_solved(service):
    reply = converse(service.port, *OPENING, settings(hold=True), *readouts(3), b"\xff\xff")
    assert values(reply[:3]) == [0, 10, 20]
    assert "unknown message id 65535" in reply[3].text


def test_a_gadget_error_is_sent_without_waiting_for_more_input(service):
    reply = converse(service.port, *OPENING, settings(fail=2), *readouts(3))
    assert values(reply) == [0, 10]
    assert reply[2:] == [mrd.Text("ERROR    gadget 'paint': as asked\n"), CLOSE]


def test_after_an_error_the_client_can_send_its_whole_file(service):
    with Peer(service.port) as peer:
        peer.send(mrd.ConfigName("nonesuch"), HEADER_MESSAGE, *readouts(400, samples=4096), CLOSE)
        assert "unknown config" in texts(peer.rest())


@pytest.mark.parametrize(
    ("tail", "cause"), [(b"", "without CLOSE"), (b"\xf0\x03\x01", "middle of a message")]
)
def test_a_half_closed_connection_gets_its_images_and_then_an_error(service, tail, cause):
    with Peer(service.port) as peer:
        peer.send(*OPENING, settings(hold=True), *readouts(2), tail)
        peer.socket.shutdown(socket.SHUT_WR)
        reply = peer.rest()
    assert values(reply[:2]) == [0, 10]
    assert cause in reply[2].text
    assert reply[3:] == [CLOSE]


def test_dropping_on_error_sends_no_close():
    with toy_service(drop_on_error=True) as service:
        assert [type(message) for message in converse(service.port, mrd.ConfigName("x"))] == [mrd.Text]
        assert converse(service.port, *OPENING, *readouts(1), CLOSE)[-1] == CLOSE


def test_probes_and_queries_are_not_scans_and_leave_nothing(tmp_path, caplog):
    with caplog.at_level(logging.INFO, "psstream"), toy_service(record=tmp_path) as service:
        socket.create_connection(("127.0.0.1", service.port)).close()
        for name in ("psstream", "isalive.xml"):
            assert converse(service.port, mrd.ConfigName(name), CLOSE) == [CLOSE]
        version, unknown, close = converse(
            service.port, mrd.Query("gadgetron::version", 7), mrd.Query("weather", 8), CLOSE
        )
    assert (version.text.split()[0], version.correlation_id) == ("psstream", 7)
    assert (unknown, close) == (mrd.Response("Unknown query", 8), CLOSE)
    assert service.monitor.status().scans_ended == 0
    assert not caplog.records
    assert not list(tmp_path.iterdir())


def test_noise_query(service):
    NoiseStore(service.options.noise_dir).save(
        "4_2", Noise(np.diag([4.0, 16.0, 0.0]).astype(complex), 256, 5.0)
    )
    found, close = converse(service.port, mrd.ConfigText(NOISE_QUERY.format("4_2")), CLOSE)
    assert close == CLOSE
    assert found.meta.pop("status") == ["success"]
    assert {name: float(value) for name, (value,) in found.meta.items()} == {
        "channels": 3,
        "min_sigma": 2,
        "max_sigma": 4,
        "mean_sigma": 3,
        "noise_dwell_time_us": 5,
    }
    missing = converse(service.port, mrd.ConfigText(NOISE_QUERY.format("../4_3")), CLOSE)
    assert missing == [mrd.DependencyAnswer({"status": ["failed"]}), CLOSE]


def test_an_adjustment_scan_passes_on_its_noise_only(service):
    config = mrd.ConfigName("default_measurement_dependencies.xml")
    noise = readouts(2, flags=mrd.Flag.NOISE)
    assert values(converse(service.port, config, HEADER_MESSAGE, *noise, *readouts(5, start=2), CLOSE)) == [
        0,
        10,
    ]
    assert "no noise" in texts(converse(service.port, config, HEADER_MESSAGE, *readouts(2), CLOSE))


@pytest.mark.parametrize(
    ("content", "gain"),
    [
        ("", 10),
        ("<configuration/>", 10),
        ('<configuration><property name="gain" value="3"/><chatty>true</chatty><odd/></configuration>', 3),
        ("<configuration><property><name>gain</name><value>4</value></property></configuration>", 4),
    ],
)
def test_as_an_external_module_only_images_and_close_are_sent(service, content, gain):
    config = mrd.ConfigText(f'<?xml version="1.0"?>\n{content}')
    reply = converse(service.port, config, HEADER_MESSAGE, *readouts(2), CLOSE)
    assert (values(reply), reply[2:]) == ([0, gain], [CLOSE])


def test_as_an_external_module_errors_have_their_own_id(service):
    config = mrd.ConfigText("<configuration><fail>0</fail></configuration>")
    reply = converse(service.port, config, HEADER_MESSAGE, *readouts(1))
    assert reply == [mrd.ErrorText("psstream: gadget 'paint': as asked"), CLOSE]


def test_patient_details_stay_out_of_logs_and_status(tmp_path, caplog):
    with caplog.at_level(logging.DEBUG, "psstream"), toy_service(record=tmp_path) as service:
        converse(service.port, *OPENING, mrd.Text("patient42 is in"), *readouts(1), CLOSE)
        told = f"{caplog.text} {last_scan(service)} {list(tmp_path.iterdir())}"
    assert "Scan completed" in told
    assert "patient42" not in told


@pytest.mark.parametrize("seed", range(4))
def test_any_order_of_messages_ends_in_one_close(service, seed):
    generator = random.Random(seed)
    kinds = [
        *OPENING,
        *OPENING,
        *readouts(3),
        settings(gain=2),
        mrd.Text("hello"),
        mrd.Query("a"),
        b"\x63\x00",
    ]
    for _ in range(15):
        messages = list(OPENING[: generator.randrange(3)]) + generator.choices(
            kinds, k=generator.randrange(6)
        )
        reply = converse(service.port, *messages, CLOSE)
        assert reply.index(CLOSE) == len(reply) - 1
        assert "internal error" not in texts(reply)
        if "ERROR" not in texts(reply):
            assert len(values(reply)) == sum(isinstance(message, mrd.Acquisition) for message in messages)
    assert not service.monitor.running
