/*
 * A spliced connection is two handshakes made into one. The balancer has answered the client's SYN with a cookie, and
 * the server has later chosen another sequence number, clock and window scale. Whoever holds a struct splice translates
 * between the two: the balancer behind `nat` and `dnat`, and the server under `join`.
 *
 * The cookie is the sequence number of the balancer's SYN-ACK, and its timestamp too. The client's numbers never change.
 */
#pragma once

#include "lib/tcp_options.h"

/* The low bits of a cookie hold the options that were agreed with the client. */
#define COOKIE_SCALE 0x0f
#define COOKIE_SACK 0x10
#define COOKIE_TIMESTAMPS 0x20
#define COOKIE_MSS_SHIFT 6
#define COOKIE_OPTION_BITS 9

/* What clients are told. It lets a server offer up to 32 MiB, in steps of 512 octets. */
#define SPLICE_SCALE 9

/* Add the shifts to the server's numbers to get those that the client sees. */
struct splice {
	__u32 cookie;
	__u32 sequence_shift;
	__u32 timestamp_shift;
	__u32 server_scale;
};

/* For the server's SYN-ACK or reset. `next` is the sequence number that follows it. */
INLINE void complete_splice(struct splice *splice, __u32 next, const struct tcp_options *options)
{
	splice->sequence_shift = splice->cookie + 1 - next;
	splice->timestamp_shift = splice->cookie - options->timestamp;
	splice->server_scale = options->scale;
}

/* These return what they add to the segment's sum. */
INLINE __u64 shift_number(__be32 *number, __u32 shift)
{
	__be32 old = *number;

	*number = bpf_htonl(bpf_ntohl(old) + shift);
	return (__u64)*number + ~old;
}

INLINE __u64 rescale_window(__be16 *field, const struct splice *splice, bool to_client)
{
	__u32 client_scale = splice->cookie & COOKIE_SCALE, server_scale = splice->server_scale % 16;
	__be16 old = *field;
	__u32 window = bpf_ntohs(old);

	/* Scaling holds only where both SYNs of a handshake have offered it (RFC 7323, section 2.2). */
	if (client_scale == NO_SCALE)
		return 0;
	if (to_client)
		window = window << server_scale % NO_SCALE >> SPLICE_SCALE;
	else if (server_scale == NO_SCALE)
		window <<= client_scale;
	*field = bpf_htons(window < 0xffff ? window : 0xffff);
	return (__u64)*field + (__u16)~old;
}

INLINE __u64 shift_sack_blocks(__u8 *tcp, const void *end, __u64 places, __u32 shift)
{
	__u8 *option = located_option(tcp, end, places, TCP_OPTION_SACK, 10);
	__u64 change = 0;

	if (!option)
		return 0;

	__be32 *edges = (__be32 *)(option + 2);

#pragma unroll
	for (int i = 0; i < MAX_SACK_EDGES; i++) {
		if (option[1] < 6 + 4 * i || (void *)&edges[i + 1] > end)
			break;
		change += shift_number(&edges[i], shift);
	}
	return at_parity(fold(change), option_place(places, TCP_OPTION_SACK));
}

/* The first 20 octets of `tcp` are within the frame. `places` is from locate_tcp_options(). */
INLINE __u16 shift_segment(__u8 *tcp, const void *end, __u64 places, const struct splice *splice, const bool to_client)
{
	__u8 flags = tcp[TCP_FLAGS_OFFSET];
	__u64 change = 0;

	if (to_client)
		change += shift_number((__be32 *)tcp + 1, splice->sequence_shift);
	else if (flags & TCP_ACK)
		change += shift_number((__be32 *)tcp + 2, -splice->sequence_shift);
	if (!(flags & TCP_SYN))
		change += rescale_window((__be16 *)(tcp + TCP_WINDOW_OFFSET), splice, to_client);

	__u8 *stamps = located_option(tcp, end, places, TCP_OPTION_TIMESTAMPS, 10);

	if (stamps) {
		__u64 added = to_client ? shift_number((__be32 *)(stamps + 2), splice->timestamp_shift) :
					  shift_number((__be32 *)(stamps + 6), -splice->timestamp_shift);

		change += at_parity(fold(added), option_place(places, TCP_OPTION_TIMESTAMPS));
	}
	if (!to_client)
		change += shift_sack_blocks(tcp, end, places, -splice->sequence_shift);
	return fold(change);
}
