/* The options of a TCP header, for XDP and tc programs alike. `end` is the context's data_end. */
#pragma once

#include "lib/headers.h"

#define TCP_OPTION_END 0
#define TCP_OPTION_NOP 1
#define TCP_OPTION_MSS 2
#define TCP_OPTION_TIMESTAMPS 8
#define MAX_OPTION_OCTETS 40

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

	/* At an odd offset, each octet falls in the other half of its word. */
	return ((void *)mss - tcp) & 1 ? __builtin_bswap16(change) : change;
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
