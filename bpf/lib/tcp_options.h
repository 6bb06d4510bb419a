/* The options of a TCP header, for XDP and tc programs alike. `end` is the context's data_end. */
#pragma once

#include "lib/headers.h"

#define TCP_OPTION_END 0
#define TCP_OPTION_NOP 1
#define TCP_OPTION_MSS 2
#define TCP_OPTION_SCALE 3
#define TCP_OPTION_SACK_PERMITTED 4
#define TCP_OPTION_SACK 5
#define TCP_OPTION_TIMESTAMPS 8
#define MAX_OPTION_OCTETS 40
#define MAX_SACK_EDGES 8

/* What an end takes that has sent no MSS (RFC 9293, section 3.7.1). */
#define DEFAULT_MSS 536

/* One above the largest window scale (RFC 7323, section 2.3). */
#define NO_SCALE 15

/* Those that a handshake agrees on. */
struct tcp_options {
	__u32 timestamp;
	__u32 echo;
	__u16 mss; /* 0: none */
	__u8 scale;
	__u8 has_sack;
	__u8 has_timestamps;
};

/* The verifier allows no offset past 0xffff, options included. So take a TCP header's variable offset modulo this. */
#define HEADERS_LIMIT 256

/* Global, so that the verifier forgets the sum. Linux 6.1 would follow every mix of lengths, past its budget. */
GLOBAL __u64 after_tcp_option(__u64 offset, __u32 kind, __u32 size)
{
	return offset + (kind == TCP_OPTION_NOP ? 1 : size);
}

/* Returns the option's value, or NULL if the header has no option of that kind and length. */
INLINE void *find_tcp_option(__u8 *tcp, const void *end, const __u8 kind, const __u8 length)
{
	if ((void *)tcp + TCP_HEADER_LENGTH > end)
		return NULL;

	__u64 offset = TCP_HEADER_LENGTH, header_length = 4 * (tcp[TCP_DATA_OFFSET] >> 4);

	REPEAT(i, MAX_OPTION_OCTETS) {
		if (offset + length > header_length)
			break;
		barrier_value(offset);

		__u8 *option = tcp + offset % 64;

		if ((void *)option + length > end || option[0] == TCP_OPTION_END)
			break;
		if (option[0] == kind)
			return option[1] == length ? option + 2 : NULL;
		if (option[0] != TCP_OPTION_NOP && option[1] < 2)
			break;
		offset = after_tcp_option(offset, option[0], option[1]);
	}
	return NULL;
}

INLINE __u64 option_place(__u64 places, const __u8 kind)
{
	return places >> 8 * (kind % 8) & 63;
}

/* Returns the offset of each kind of option up to 8, in an octet each, for located_option(). One walk finds them all. */
INLINE __u64 locate_tcp_options(const __u8 *tcp, const void *end)
{
	if ((void *)tcp + TCP_HEADER_LENGTH > end)
		return 0;

	const __be32 *first = (const void *)tcp + TCP_HEADER_LENGTH;
	__u64 offset = TCP_HEADER_LENGTH, header_length = 4 * (tcp[TCP_DATA_OFFSET] >> 4), places = 0;

	/* Nearly every segment has timestamps alone, as RFC 7323, appendix A lays them out. */
	if (header_length == TCP_HEADER_LENGTH + 12 && (void *)(first + 1) <= end && *first == bpf_htonl(0x0101080a))
		return TCP_HEADER_LENGTH + 2;
	REPEAT(i, MAX_OPTION_OCTETS) {
		if (offset + 2 > header_length)
			break;
		barrier_value(offset);

		const __u8 *option = tcp + offset % 64;

		if ((void *)option + 2 > end || option[0] == TCP_OPTION_END)
			break;

		__u64 kind = option[0], next = after_tcp_option(offset, kind, option[1]);

		if (next <= offset || next > header_length)
			break;
		if (kind <= TCP_OPTION_TIMESTAMPS)
			places |= offset << 8 * (kind % 8);
		offset = next;
	}
	return places;
}

/* Returns the whole option, or NULL if the header has none of that kind with at least that length. */
INLINE __u8 *located_option(__u8 *tcp, const void *end, __u64 places, const __u8 kind, const __u8 length)
{
	__u64 offset = option_place(places, kind);

	if (!offset)
		return NULL;
	barrier_value(offset);

	__u8 *option = tcp + offset % 64;

	return (void *)option + length <= end && option[0] == kind && option[1] >= length ? option : NULL;
}

INLINE void read_tcp_options(struct tcp_options *options, __u8 *tcp, const void *end, __u64 places)
{
	const __u8 *option;

	*options = (struct tcp_options){ .scale = NO_SCALE };
	if ((option = located_option(tcp, end, places, TCP_OPTION_MSS, 4)))
		options->mss = bpf_ntohs(*(const __be16 *)(option + 2));
	if ((option = located_option(tcp, end, places, TCP_OPTION_SCALE, 3)))
		options->scale = option[2] < NO_SCALE ? option[2] : NO_SCALE - 1;
	if (located_option(tcp, end, places, TCP_OPTION_SACK_PERMITTED, 2))
		options->has_sack = true;
	if ((option = located_option(tcp, end, places, TCP_OPTION_TIMESTAMPS, 10))) {
		options->has_timestamps = true;
		options->timestamp = bpf_ntohl(*(const __be32 *)(option + 2));
		options->echo = bpf_ntohl(*(const __be32 *)(option + 6));
	}
}

/* What a change at this offset adds to the segment's sum. At an odd one, each octet falls in the other half of its word. */
INLINE __u16 at_parity(__u16 change, __u64 offset)
{
	return offset & 1 ? __builtin_bswap16(change) : change;
}

/* The MSS at which segments fit in IP packets of `mtu` octets. */
INLINE __u32 mss_for(__u32 mtu, bool ipv6)
{
	return mtu - ip_header_length(ipv6) - TCP_HEADER_LENGTH;
}

/* `mss` is the option's value in the header `tcp`. Returns as clamp_mss() does. */
INLINE __u16 lower_mss(const void *tcp, __be16 *mss, __u32 most)
{
	if (bpf_ntohs(*mss) <= most)
		return 0;

	__u16 change = fold((__u64)bpf_htons(most) + (__u16)~*mss);

	*mss = bpf_htons(most);
	return at_parity(change, (void *)mss - tcp);
}

/*
 * Lowers the MSS option of a SYN or a SYN-ACK to `most`. Returns what that adds to the segment's sum, or 0 if nothing
 * changed. The caller knows whether the checksum is finished, and passes this to add_to_checksum() or, in tc, to
 * bpf_l4_csum_replace(skb, offset, 0, change, 0).
 */
INLINE __u16 clamp_mss(void *tcp, const void *end, __u32 most)
{
	__be16 *mss = find_tcp_option(tcp, end, TCP_OPTION_MSS, 4);

	return mss ? lower_mss(tcp, mss, most) : 0;
}
