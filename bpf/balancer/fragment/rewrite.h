/* `nat` and `dnat` for one fragment. Reads p->in, p->out and p->fragment; writes the frame. */
#pragma once

#include "balancer/state/hashes.h"

INLINE int fragment_growth(const struct packet *p)
{
	return fragment_headers_length(p->out.ipv6) - fragment_headers_length(p->in.ipv6);
}

/* A prefix would shift every later piece. And IPv6 needs a UDP checksum, which no single piece can give. */
INLINE bool can_rewrite_fragment(const struct packet *p, bool ipv6, bool proxy)
{
	return !proxy && (p->fragment.piece.offset || is_tcp(p) || p->in.checksum || !(ipv6 || p->in.ipv6));
}

/* Many senders now share one source address, and those that count their ids alike must not collide. */
INLINE __u32 translated_id(const struct packet *p)
{
	const struct tuple hosts = { p->in.tuple.source, p->in.tuple.destination, 0, 0 };
	__u32 id = p->fragment.piece.id + (tuple_hash(&hosts, true) >> 32);

	return p->out.ipv6 ? id : (__u16)id;
}

INLINE bool replace_fragment_headers(struct xdp_md *ctx, struct packet *p, const bool ipv6)
{
	struct piece piece = p->fragment.piece;

	piece.id = translated_id(p);

	void *at = reframe(ctx, p->ip_offset + fragment_headers_length(p->in.ipv6), fragment_headers_length(ipv6), ipv6);

	if (at)
		write_fragment_headers(at, &p->out, ipv6, piece, p->fragment.length);
	return at;
}

/* p->out has the checksum of a first fragment. The datagram's length is unknown here, but is the same in both sums. */
GLOBAL int rewrite_fragment(struct xdp_md *ctx)
{
	struct packet *p = current_packet();

	if (!enabled(FEATURE_NAT | FEATURE_DNAT) || !p)
		return false;
	if (!p->fragment.piece.offset) {
		__u32 *ports = frame_at(ctx, p->payload_offset - sizeof(struct udphdr), sizeof(*ports));
		__u16 *checksum = frame_at(ctx, checksum_offset(p), sizeof(*checksum));

		if (!ports || !checksum)
			return false;
		*ports = *(__u32 *)&p->out.tuple.source_port;
		*checksum = p->out.checksum;
	}
	return p->out.ipv6 ? replace_fragment_headers(ctx, p, true) : replace_fragment_headers(ctx, p, false);
}
