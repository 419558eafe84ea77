"""Asking one device for whole numbers. GET is the only request that is ever sent, and one at a time."""

import asyncio
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from pyasn1.type.univ import Integer, Null
from pysnmp.error import PySnmpError
from pysnmp.hlapi.v1arch.asyncio import CommunityData, SnmpDispatcher, Udp6TransportTarget, UdpTransportTarget, get_cmd

from kerbcast.box.config.controllers import Controller
from kerbcast.errors import KerbcastError, UsageError
from kerbcast.files import unicode_text

MOST_OBJECTS = 8  # in a request, until the device says that is too big
_PAUSE_S = 0.05  # before each request
_TIMEOUT_S, _RETRIES = 2, 1
_TOO_BIG, _NO_SUCH_NAME = 1, 2  # error statuses


class DeviceError(KerbcastError):
    """Why a device cannot be read, and what to do. It is the rest of a sentence that begins with the device."""


def read_community(controller: Controller) -> bytes:
    try:
        content = controller.community_file.read_bytes()
    except OSError as error:
        raise UsageError(f"{controller.community_file}: {error.strerror}; it should hold the SNMP community") from None
    community = unicode_text(content, "surrogateescape").encode(errors="surrogateescape").strip()  # any bytes will do
    if not community or b"\n" in community:
        raise UsageError(f"{controller.community_file} must hold one line: the SNMP community")
    return community


class Agent:
    """A device's SNMP agent. Use it within one event loop."""

    def __init__(self, controller: Controller) -> None:
        self._controller, self._most = controller, MOST_OBJECTS
        self._community = CommunityData(read_community(controller), mpModel=int(controller.snmp == "2c"))
        self._dispatcher: Any = None
        self._target: Any = None

    async def get(self, oids: Sequence[str], skips_errors: bool = False) -> dict[str, int]:
        """Those that the device has, as whole numbers. Raises ``DeviceError`` if it does not answer.

        It also does so if the device answers one of them with an error, unless it ``skips_errors``.
        """
        found, waiting = dict[str, int](), list(oids)
        while asked := waiting[: self._most]:
            status, index, values = await self._request(asked)
            if status == _TOO_BIG and len(asked) > 1:
                self._most = len(asked) // 2
            elif status == _NO_SUCH_NAME and (0 < index <= len(asked) or len(asked) == 1):
                del waiting[max(min(index, len(asked)), 1) - 1]  # version 1 gives none of the others
            elif status and len(asked) > 1:
                self._most = 1
            elif status and skips_errors:
                del waiting[0]
            elif status:
                raise DeviceError(f"answers {asked[0]} with SNMP error {status}; check what its community may read")
            else:
                found |= {str(oid): int(value) for oid, value in values if isinstance(value, Integer)}
                del waiting[: len(asked)]
        return found

    async def _request(self, oids: list[str]) -> tuple[int, int, Any]:
        await asyncio.sleep(_PAUSE_S)
        host, port = self._controller.host, self._controller.port
        try:
            if self._target is None:
                kind = Udp6TransportTarget if ":" in host else UdpTransportTarget
                self._target = await kind.create((host, port), timeout=_TIMEOUT_S, retries=_RETRIES)
            self._dispatcher = self._dispatcher or SnmpDispatcher()
            request = get_cmd(self._dispatcher, self._community, self._target, *((oid, Null("")) for oid in oids))
            # The library times its requests by the wall clock, which may be set back.
            silence, status, index, values = await asyncio.wait_for(request, 2 * _TIMEOUT_S * (_RETRIES + 1))
        except TimeoutError:
            silence = True
        except (PySnmpError, OSError, UnicodeError):
            self.close()
            raise DeviceError("cannot be reached; check its address, and the box's network") from None
        if silence:
            self.close()  # so that its name is looked up again
            raise DeviceError(
                f"does not answer; check its cable, its address and port, the community in "
                f"{self._controller.community_file}, and that it speaks SNMP v{self._controller.snmp}"
            )
        return int(status), int(index), values

    def close(self) -> None:
        dispatcher, self._dispatcher, self._target = self._dispatcher, None, None
        if dispatcher:
            with suppress(TypeError):  # which the library raises if a request is still waiting
                dispatcher.close()
