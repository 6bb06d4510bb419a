/* Finds the DCID. Offsets count from the UDP header, and the payload need not be linear. */
#pragma once

#include "lib/quic.h"
#include "workers/maps.h"

#define PROXY_START 0x55512059584f5250 /* "PROXY QU" */
#define PROXY_V2_START 0x510a0d000a0d0a0d /* the first octets of its signature */
#define PROXY_V2_FIXED 16 /* the last two of these give the length of the rest */
#define PROXY_MAX_WORDS 15
#define EACH_OCTET(value) (0x0101010101010101ULL * (value))

struct datagram {
	__u64 cid[3]; /* zeros from cid_length on */
	__u64 cid_offset;
	__u64 cid_length; /* for a short header, the most that it can be */
	bool opens; /* it may be a connection's first */
};

/* Returns the 8 octets at `offset`, with zeros for those from `end` on, or past the datagram. */
GLOBAL __u64 load_word(struct sk_reuseport_md *ctx, __u64 offset, __u64 end)
{
	__u64 word = 0;

	if (end > ctx->len)
		end = ctx->len;
	if (offset >= end)
		return 0;

	/* Near the end, read backwards, into the UDP header if need be, and shift the excess out. */
	__u64 from = offset + 8 <= end ? offset : end - 8;

	bpf_skb_load_bytes(ctx, from, &word, sizeof(word));
	return word >> 8 * (offset - from);
}

/* Returns where the QUIC packet starts: after the PROXY header, if the datagram has one. */
GLOBAL __u64 quic_offset(struct sk_reuseport_md *ctx)
{
	const __u64 start = sizeof(struct udphdr);
	__u64 first = settings.proxy_protocol ? load_word(ctx, start, ctx->len) : 0;

	if (first == PROXY_V2_START)
		return start + PROXY_V2_FIXED + bpf_ntohs(load_word(ctx, start + PROXY_V2_FIXED - 2, ctx->len));
	if (first != PROXY_START)
		return start;

	for (__u64 offset = start + 8; offset < start + 8 * PROXY_MAX_WORDS; offset += 8) {
		__u64 word = load_word(ctx, offset, ctx->len) ^ EACH_OCTET('\n');
		/* The lowest bit set here is the top one of the first zero octet. */
		__u64 zeros = (word - EACH_OCTET(1)) & ~word & EACH_OCTET(0x80);

		if (zeros)
			return offset + (((zeros ^ (zeros - 1)) & EACH_OCTET(1)) * EACH_OCTET(1) >> 56);
	}
	return start;
}

/* Only a Handshake packet shows that a long header is not the first that the server sees. */
INLINE bool is_handshake(__u64 header)
{
	__u32 version = bpf_ntohl(header >> 8), type = header >> 4 & 3;

	return (version == QUIC_V1 && type == 2) || (version == QUIC_V2 && type == 3);
}

INLINE void load_cid(struct sk_reuseport_md *ctx, struct datagram *d, __u64 length)
{
	d->cid_length = length;
#pragma unroll
	for (int i = 0; i < 3; i++)
		d->cid[i] = load_word(ctx, d->cid_offset + 8 * i, d->cid_offset + length);
}

INLINE void read_datagram(struct sk_reuseport_md *ctx, struct datagram *d)
{
	__u64 offset = quic_offset(ctx), end = ctx->len;
	__u64 header = load_word(ctx, offset, end);
	bool is_long = header & QUIC_LONG_HEADER;

	d->opens = is_long && !is_handshake(header);
	d->cid_offset = offset + (is_long ? QUIC_DCID_LENGTH_OFFSET + 1 : 1);

	__u64 length = is_long ? header >> 40 & 0xff : end - d->cid_offset;

	if (d->cid_offset > end || d->cid_offset + length > end)
		length = 0;
	load_cid(ctx, d, length < MAX_CID_LENGTH ? length : MAX_CID_LENGTH);
}
