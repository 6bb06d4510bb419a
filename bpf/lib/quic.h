/* The numbers of QUIC: its invariants (RFC 8999), versions 1 and 2 (RFC 9000, RFC 9369) and draft 29. */
#pragma once

#include "lib/base.h"

#define QUIC_V1 0x00000001
#define QUIC_V2 0x6b3343cf
#define QUIC_DRAFT_29 0xff00001d

#define QUIC_LONG_HEADER 0x80
#define QUIC_VERSION_OFFSET 1
#define QUIC_DCID_LENGTH_OFFSET 5

#define MAX_CID_LENGTH 20

/* Every path must carry a datagram of this size, and a client pads its Initials to it (RFC 9000, section 14). */
#define MIN_QUIC_DATAGRAM 1200

enum long_header_type { TYPE_INITIAL, TYPE_0RTT, TYPE_HANDSHAKE, TYPE_RETRY, TYPE_UNKNOWN };

/* `start` is the first eight octets of a long header, as they lie in memory. */
INLINE enum long_header_type long_header_type(__u64 start)
{
	__u32 version = bpf_ntohl(start >> 8 * QUIC_VERSION_OFFSET), type = start >> 4 & 3;

	if (version == QUIC_V1 || version == QUIC_DRAFT_29)
		return type;
	return version == QUIC_V2 ? (type + 3) & 3 : TYPE_UNKNOWN;
}

/* Servers draw their CIDs without asking each other, and shorter ones than this do collide. */
#define UNIQUE_CID_LENGTH 8
