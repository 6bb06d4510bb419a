/*
 * The PROXY header for p->in, in the formats of enum proxy_format. Version 1 of HAProxy's protocol is the line
 * "PROXY TCP4 <client> <service> <client port> <service port>\r\n", and nginx-quic-lb's has QUICV4 in place of TCP4.
 */
#pragma once

#include "balancer/packet.h"
#include "lib/checksum.h"

/* The functions below write at a position in p->proxy_text, and return the position that follows. */

INLINE __u64 put_char(struct packet *p, __u64 at, char c)
{
	barrier_value(at);
	p->proxy_text[at % PROXY_TEXT_MAX] = c;
	return at + 1;
}

GLOBAL __u64 put_number(__u64 at, __u32 value, __u32 base, int terminator)
{
	struct packet *p = current_packet();
	__u32 power = 1;

	if (!enabled(FEATURE_PROXY | FEATURE_SPLICE) || !p)
		return 0;
	for (__u64 i = 0; i < 4 && value >= power * base; i++)
		power *= base;
	for (__u64 i = 0; i < 5 && power; i++, power /= base)
		at = put_char(p, at, "0123456789abcdef"[value / power % base & 15]);
	return put_char(p, at, terminator);
}

INLINE __u64 put_ipv4(__u64 at, __be32 address)
{
#pragma unroll
	for (int i = 0; i < 4; i++)
		at = put_number(at, address >> 8 * i & 0xff, 10, i < 3 ? '.' : ' ');
	return at;
}

INLINE __u32 ipv6_group(__u64 high, __u64 low, int index)
{
	return bpf_ntohs((index < 4 ? high : low) >> 16 * (index % 4));
}

/* Returns a bit for each group of the first longest run of two or more zero groups (RFC 5952). */
GLOBAL __u32 elided_groups(__u64 high, __u64 low)
{
	__u32 zeros = 0;

#pragma unroll
	for (int i = 0; i < 8; i++) {
		__u32 below = ipv6_group(high, low, i) - 1;

		/* Arithmetic, so that the verifier does not walk all 256 patterns. */
		barrier_value(below);
		zeros |= below >> 31 << i;
	}

	/* Each step leaves the first groups of runs that are one longer. */
	__u32 starts = zeros & zeros >> 1, run = 3;

	for (__u64 i = 0; i < 6 && starts & starts >> 1; i++) {
		starts &= starts >> 1;
		run = run << 1 | 1;
	}
	return (starts & -starts) * run;
}

GLOBAL __u64 put_ipv6_group(__u64 at, __u32 value, __u32 index, __u32 elided)
{
	struct packet *p = current_packet();
	bool last = index == 7;

	if (!p)
		return 0;
	if (!(elided >> index & 1))
		return put_number(at, value, 16, last ? ' ' : ':');

	/* A group ends in a colon, so "::" needs both of its own only at the very start. */
	if (!index)
		at = put_char(p, at, ':');
	if (!(elided << 1 >> index & 1))
		at = put_char(p, at, ':');
	return last ? put_char(p, at, ' ') : at;
}

GLOBAL __u64 put_address(__u64 at, __u64 high, __u64 low, int ipv6)
{
	if (!ipv6)
		return put_ipv4(at, low >> 32);

	__u32 elided = elided_groups(high, low);

#pragma unroll
	for (int i = 0; i < 8; i++)
		at = put_ipv6_group(at, ipv6_group(high, low, i), i, elided);
	return at;
}

#define PROXY_V2_SIGNATURE "\r\n\r\n\0\r\nQUIT\n"
#define PROXY_V2_COMMAND 0x21 /* version 2, on behalf of a client */

/* The signature, the command, the family and the transport, the length of the rest, both addresses and both ports. */
INLINE __u32 format_binary_header(struct packet *p)
{
	const struct tuple *tuple = &p->in.tuple;
	__u32 *words = (__u32 *)p->proxy_text, length = p->in.ipv6 ? 36 : 12;

	__builtin_memcpy(words, PROXY_V2_SIGNATURE, 12);
	words[3] = bpf_htonl(PROXY_V2_COMMAND << 24 | (p->in.ipv6 ? 2 : 1) << 20 | (is_tcp(p) ? 1 : 2) << 16 | length);
	if (p->in.ipv6) {
		__builtin_memcpy(&words[4], tuple, 36);
	} else {
		words[4] = to_ipv4(&tuple->source);
		words[5] = to_ipv4(&tuple->destination);
		words[6] = *(const __u32 *)&tuple->source_port;
	}
	return 16 + length;
}

/* Returns the header's length. */
GLOBAL __u32 format_proxy_header(__u32 format)
{
	struct packet *p = current_packet();

	if (!enabled(FEATURE_PROXY | FEATURE_SPLICE) || !p)
		return 0;
	if (format == PROXY_V2)
		return format_binary_header(p);

	const struct tuple *tuple = &p->in.tuple;
	__u64 at = (format == PROXY_V1 ? sizeof("PROXY TCP") : sizeof("PROXY QUICV")) - 1;

	if (format == PROXY_V1)
		__builtin_memcpy(p->proxy_text, "PROXY TCP", sizeof("PROXY TCP"));
	else
		__builtin_memcpy(p->proxy_text, "PROXY QUICV", sizeof("PROXY QUICV"));
	at = put_char(p, at, p->in.ipv6 ? '6' : '4');
	at = put_char(p, at, ' ');
	at = put_address(at, tuple->source.word[0], tuple->source.word[1], p->in.ipv6);
	at = put_address(at, tuple->destination.word[0], tuple->destination.word[1], p->in.ipv6);
	at = put_number(at, bpf_ntohs(tuple->source_port), 10, ' ');
	at = put_number(at, bpf_ntohs(tuple->destination_port), 10, '\r');
	return put_char(p, at, '\n');
}

/* Copies the header to this offset in the frame. */
GLOBAL int store_proxy_header(struct xdp_md *ctx, __u64 offset, __u64 length)
{
	const struct packet *p = current_packet();

	if (!enabled(FEATURE_PROXY | FEATURE_SPLICE) || !p)
		return false;

	for (__u64 done = 0; done < PROXY_TEXT_MAX && done < length; done += 8) {
		/* The last word overlaps the one before, rather than the payload. */
		__u64 from = done + 8 <= length ? done : length - 8;
		__u64 *word = frame_at(ctx, offset + from, sizeof(*word));

		if (!word)
			return false;
		barrier_value(from);
		*word = *(__u64 *)&p->proxy_text[from % PROXY_TEXT_MAX];
	}
	return true;
}
