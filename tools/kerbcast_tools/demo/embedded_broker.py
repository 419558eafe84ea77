"""A pure-Python MQTT 3.1.1 broker on loopback, so that the demo needs nothing installed."""

import asyncio
import logging
import socket
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from amqtt.broker import Broker


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port: int = probe.getsockname()[1]
    return port


@contextmanager
def embedded_broker(port: int) -> Iterator[None]:
    for name in ("amqtt", "transitions", "asyncio"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    config = {
        "listeners": {"default": {"type": "tcp", "bind": f"127.0.0.1:{port}"}},
        "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
    }

    async def start() -> Broker:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            broker = Broker(config)
        await broker.start()
        return broker

    async def stop(broker: Broker) -> None:
        with suppress(Exception):
            await asyncio.wait_for(broker.shutdown(), 2)
        others = asyncio.all_tasks() - {asyncio.current_task()}
        for task in others:
            task.cancel()
        await asyncio.gather(*others, return_exceptions=True)

    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, name="embedded broker", daemon=True).start()
    broker = asyncio.run_coroutine_threadsafe(start(), loop).result(30)
    try:
        yield
    finally:
        with suppress(TimeoutError):
            asyncio.run_coroutine_threadsafe(stop(broker), loop).result(5)
        loop.call_soon_threadsafe(loop.stop)
