"""A UE's ESP, done by scapy: between a TUN device and the network.

Arguments: the device's name and our outer address. Each line of standard input is one security
association, in JSON.
"""

import fcntl
import json
import os
import select
import socket
import struct
import sys
from typing import TypedDict

from scapy.layers.inet import IP
from scapy.layers.inet6 import IPv6
from scapy.layers.ipsec import ESP, SecurityAssociation
from scapy.packet import Packet

TUNSETIFF = 0x400454CA
IFF_TUN_NO_PI = 0x1001
CIPHERS = {"null": "NULL", "aes-cbc": "AES-CBC", "des-ede3-cbc": "3DES", "aes-gcm": "AES-GCM"}
HMACS = {"null": "NULL", "hmac-sha-1-96": "HMAC-SHA1-96", "hmac-md5-96": "HMAC-MD5-96"}


class Description(TypedDict):
    spi: int
    ports: list[int]
    is_outbound: bool
    is_tunnel: bool
    alg: str
    ealg: str
    cipher_key: str
    hmac_key: str


class Esp:
    def __init__(self, device: str, address: str) -> None:
        self.address = address
        self.is_ipv6 = ":" in address
        self.ip: type[Packet] = IPv6 if self.is_ipv6 else IP
        family = socket.AF_INET6 if self.is_ipv6 else socket.AF_INET
        self.raw = socket.socket(family, socket.SOCK_RAW, socket.IPPROTO_ESP)
        self.raw.bind((address, 0))
        self.udp = socket.socket(family, socket.SOCK_DGRAM)
        self.udp.bind((address, 4500))
        self.tun = os.open("/dev/net/tun", os.O_RDWR)
        fcntl.ioctl(self.tun, TUNSETIFF, struct.pack("16sH", device.encode(), IFF_TUN_NO_PI))
        self.by_ports: dict[tuple[int, ...], SecurityAssociation] = {}
        self.by_spi: dict[int, tuple[SecurityAssociation, tuple[int, ...]]] = {}

    def add(self, description: Description) -> None:
        association = SecurityAssociation(
            ESP,
            spi=description["spi"],
            crypt_algo=CIPHERS[description["ealg"]],
            crypt_key=bytes.fromhex(description["cipher_key"]) or None,
            auth_algo=HMACS[description["alg"]],
            auth_key=bytes.fromhex(description["hmac_key"]) or None,
            tunnel_header=self.ip() if description["is_tunnel"] else None,
        )
        ports = tuple(description["ports"])
        if description["is_outbound"]:
            self.by_ports[ports] = association
        else:
            self.by_spi[description["spi"]] = (association, ports)
        print(f"added {description['spi']} for {ports}", flush=True)

    def send(self) -> None:
        packet = os.read(self.tun, 65535)
        if packet[0] >> 4 != (6 if self.is_ipv6 else 4):
            return
        clear = self.ip(packet)
        association = self.by_ports.get(ports_of(clear))
        if association is None:
            return
        sealed = bytes(association.encrypt(clear)[ESP])
        if association.tunnel_header:
            self.udp.sendto(b"\xff", (clear.dst, 4500))
            self.udp.sendto(sealed, (clear.dst, 4500))
        else:
            self.raw.sendto(sealed, (clear.dst, 0))

    def receive(self, source: socket.socket) -> None:
        packet, sender = source.recvfrom(65535)
        if source is self.raw and not self.is_ipv6:
            packet = packet[20:]
        sealed = ESP(packet)
        association, ports = self.by_spi[sealed.spi]
        clear = association.decrypt(self.ip(bytes(self.ip(src=sender[0], dst=self.address) / sealed)))
        assert ports_of(clear) == ports, "the packet is inside another flow's association"
        os.write(self.tun, bytes(clear))


def ports_of(packet: Packet) -> tuple[int, ...]:
    return struct.unpack("!HH", bytes(packet.payload)[:4].ljust(4, b"\0"))


def main() -> None:
    esp = Esp(*sys.argv[1:])
    commands = open(sys.stdin.fileno(), "rb", buffering=0)
    print("ready", flush=True)
    while True:
        for source in select.select([commands, esp.tun, esp.raw, esp.udp], [], [])[0]:
            if source is commands:
                esp.add(json.loads(commands.readline()))
            elif source == esp.tun:
                esp.send()
            else:
                esp.receive(source)


if __name__ == "__main__":
    main()
