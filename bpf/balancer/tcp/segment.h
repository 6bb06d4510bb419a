/* The header of a TCP segment, past the eight octets that parse.h has read. Writes the frame's MSS option. */
#pragma once

#include "balancer/packet.h"

#define TCP_OPTION_END 0
#define TCP_OPTION_NOP 1
#define TCP_OPTION_MSS 2
#define TCP_OPTION_TIMESTAMPS 8
#define MAX_OPTION_OCTETS 40

/* Every IPv6 path, and nearly every other, carries this much. */
#define NARROW_PATH_MTU 1280

INLINE __u64 tcp_start(const struct packet *p)
{
	return p->payload_offset - sizeof(struct udphdr);
}

INLINE bool is_syn(const struct headers *h)
{
	return (h->tcp_flags & (TCP_SYN | TCP_ACK | TCP_RST)) == TCP_SYN;
}

/* `tcp` is the start of the header that `h` was read from. */
INLINE struct segment segment_at(const __u8 *tcp, const struct headers *h)
{
	__u32 length = sizeof(struct udphdr) + h->payload_length, header_length = 4 * (tcp[TCP_DATA_OFFSET] >> 4);

	return (struct segment){
		bpf_ntohl(((__be32 *)tcp)[1]),
		bpf_ntohl(((__be32 *)tcp)[2]),
		(__u16)(length - header_length),
		h->tcp_flags,
	};
}

INLINE void read_segment(struct xdp_md *ctx, struct packet *p)
{
	const __u8 *tcp = frame_at(ctx, tcp_start(p), TCP_HEADER_LENGTH);

	if (tcp)
		p->segment = segment_at(tcp, &p->in);
}

INLINE __u64 tcp_header_end(struct xdp_md *ctx, const struct packet *p)
{
	return tcp_start(p) + 4 * (read_word(ctx, tcp_start(p) + TCP_DATA_OFFSET, payload_end(p)) >> 4 & 15);
}

/* Global, so that the verifier forgets the sum. Linux 6.1 would follow every mix of lengths, past its budget. */
GLOBAL __u64 after_tcp_option(__u64 offset, __u32 kind, __u32 size)
{
	return offset + (kind == TCP_OPTION_NOP ? 1 : size);
}

/* Returns the offset of the option's value, or 0 if the segment has no such option of that length. */
GLOBAL __u32 find_tcp_option(struct xdp_md *ctx, __u32 kind, __u32 length)
{
	const struct packet *p = current_packet();

	if (!enabled(FEATURE_TCP) || !p)
		return 0;

	__u64 offset = tcp_start(p) + TCP_HEADER_LENGTH, end = tcp_header_end(ctx, p);

	if (end > payload_end(p))
		return 0;
	REPEAT(i, MAX_OPTION_OCTETS) {
		__u64 option = read_word(ctx, offset, end);
		__u8 found = option, size = option >> 8;

		if (found == TCP_OPTION_END || (found != TCP_OPTION_NOP && size < 2))
			break;
		if (found == kind)
			return size == length && offset + size <= end ? offset + 2 : 0;
		offset = after_tcp_option(offset, found, size);
	}
	return 0;
}

/* Returns 0 if the segment has none. */
INLINE __u32 read_timestamp(struct xdp_md *ctx, const struct packet *p)
{
	__u32 offset = find_tcp_option(ctx, TCP_OPTION_TIMESTAMPS, 10);

	return offset ? bpf_ntohl(read_word(ctx, offset, payload_end(p))) : 0;
}

/* Lowers the MSS option of a SYN or a SYN-ACK, so that segments fit in IP packets of `mtu` octets. */
GLOBAL int clamp_mss(struct xdp_md *ctx, __u32 mtu, int ipv6)
{
	struct packet *p = current_packet();
	__u32 offset = find_tcp_option(ctx, TCP_OPTION_MSS, 4);
	__be16 *mss = offset ? frame_at(ctx, offset, sizeof(*mss)) : NULL;
	__u32 most = mtu - ip_header_length(ipv6) - TCP_HEADER_LENGTH;

	if (!p || !mss || bpf_ntohs(*mss) <= most)
		return 0;

	__u16 change = fold((__u64)bpf_htons(most) + (__u16)~*mss);

	*mss = bpf_htons(most);

	/* At an odd offset, each octet falls in the other half of its word. */
	if (offset % 2)
		change = __builtin_bswap16(change);

	__u16 *checksum = frame_at(ctx, checksum_offset(p), sizeof(*checksum));

	if (checksum && !p->checksum_unfinished)
		*checksum = p->in.checksum = negate((__u64)(__u16)~p->in.checksum + change);
	return 0;
}
