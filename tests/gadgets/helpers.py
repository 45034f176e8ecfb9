"""Small scans, and the real chain behind a real socket."""

import json
import time
from functools import cache

import numpy as np

import psstream
from psstream.lab import ScanPlan, simulate
from psstream.service import send_scan

# Odd and not square; 72 frames, of which 37 are warm-up.
SMALL = {"rows": 37, "columns": 44, "coils": 4, "frames": 72}


@cache
def small_scan(**changes):
    return simulate(ScanPlan(**SMALL | changes))


def send(service, scan, messages=None, **settings):
    """Send a scan unpaced; give its images by series, and its status."""
    settings = {"pixels": "float", "rank": 8, "catchup": False} | settings
    reply = send_scan(
        "127.0.0.1",
        service.port,
        scan.header,
        scan.messages() if messages is None else messages,
        parameters=json.dumps({"parameters": settings}),
        speed=0,
    )
    series = {}
    for image in reply.images:
        series.setdefault(image.header.image_series_index, []).append(image)
    return [series[number] for number in sorted(series)], last_status(service)


def last_status(service):
    deadline = time.monotonic() + 30
    while service.monitor.running and time.monotonic() < deadline:
        time.sleep(0.002)
    return service.monitor.status().recent[0]


def run(scan, messages=None, header=None, chain=None, **settings):
    """Run the chain in this process; give the images by series, and the status."""
    series = {}
    status = psstream.reconstruct_stream(
        header or scan.header,
        scan.messages() if messages is None else messages,
        lambda image: series.setdefault(image.header.image_series_index, []).append(image),
        {"pixels": "float", "rank": 8, "output": "window"} | settings,
        chain=chain,
    )
    return [series[number] for number in sorted(series)], status


def pixels(images):
    return np.stack([image.data[0, 0] for image in images])


def frame_numbers(images):
    return [int(image.meta["psstream_frame"][0]) for image in images]
