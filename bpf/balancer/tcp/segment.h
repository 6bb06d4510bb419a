/* The header of a TCP segment, past the eight octets that parse.h has read. Writes the frame's MSS option. */
#pragma once

#include "balancer/packet.h"
#include "lib/tcp_options.h"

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

/* Returns the TCP header, or NULL if its options run past the segment's end. */
INLINE __u8 *whole_tcp_header(struct xdp_md *ctx, const struct packet *p)
{
	__u8 *tcp = frame_at(ctx, tcp_start(p) % HEADERS_LIMIT, TCP_HEADER_LENGTH);

	return tcp && tcp_start(p) + 4 * (tcp[TCP_DATA_OFFSET] >> 4) <= payload_end(p) ? tcp : NULL;
}

/* Returns 0 if the segment has none. */
GLOBAL __u32 read_timestamp(struct xdp_md *ctx)
{
	const struct packet *p = current_packet();
	__u8 *tcp = enabled(FEATURE_TCP) && p ? whole_tcp_header(ctx, p) : NULL;
	const __be32 *timestamp = tcp ? find_tcp_option(tcp, frame_end(ctx), TCP_OPTION_TIMESTAMPS, 10) : NULL;

	return timestamp ? bpf_ntohl(*timestamp) : 0;
}

/* `offset` is that of a TCP header. */
GLOBAL __u64 locate_options(struct xdp_md *ctx, __u64 offset)
{
	const __u8 *tcp = enabled(FEATURE_SPLICE) ? frame_at(ctx, offset % HEADERS_LIMIT, TCP_HEADER_LENGTH) : NULL;

	return tcp ? locate_tcp_options(tcp, frame_end(ctx)) : 0;
}

/* Writes p->options. */
GLOBAL int read_options(struct xdp_md *ctx)
{
	struct packet *p = current_packet();

	if (!enabled(FEATURE_SPLICE) || !p)
		return 0;

	__u64 places = locate_options(ctx, tcp_start(p));
	__u8 *tcp = whole_tcp_header(ctx, p);

	if (tcp)
		read_tcp_options(&p->options, tcp, frame_end(ctx), places);
	else
		p->options = (struct tcp_options){ .scale = NO_SCALE };
	return 0;
}

INLINE __u32 read_window(struct xdp_md *ctx, const struct packet *p)
{
	return bpf_ntohs(read_word(ctx, tcp_start(p) + TCP_WINDOW_OFFSET, payload_end(p)));
}

/* After a change to the segment, past its first eight octets. */
INLINE void change_segment_sum(struct xdp_md *ctx, struct packet *p, __u16 change)
{
	__u16 *checksum = change && !p->checksum_unfinished ? frame_at(ctx, checksum_offset(p), sizeof(*checksum)) : NULL;

	if (checksum)
		*checksum = p->in.checksum = add_to_checksum(p->in.checksum, change);
}

/* The largest segment that fits both our way to the server and a client's path of `client_mtu`. */
INLINE __u32 mss_through(const struct server *server, __u32 client_mtu, bool client_ipv6)
{
	__u32 to_server = mss_for(server->mtu - tunnel_overhead(server), translates(server) ? server->ipv6 : client_ipv6);
	__u32 to_client = mss_for(client_mtu, client_ipv6);

	return to_server < to_client ? to_server : to_client;
}

/* Lowers the MSS option of a SYN or a SYN-ACK. */
GLOBAL int clamp_segment(struct xdp_md *ctx, __u32 most)
{
	struct packet *p = current_packet();
	__u8 *tcp = enabled(FEATURE_TCP) && p ? whole_tcp_header(ctx, p) : NULL;

	if (tcp)
		change_segment_sum(ctx, p, clamp_mss(tcp, frame_end(ctx), most));
	return 0;
}
