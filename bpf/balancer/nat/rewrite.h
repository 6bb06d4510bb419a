/*
 * `nat` and `dnat`: new headers on the way in, and the old ones back on the way out.
 * Reads p->in and the tuple of p->out; writes the rest of p->out, and the frame.
 */
#pragma once

#include "balancer/fragment/rewrite.h"
#include "balancer/icmp/write.h"
#include "balancer/nat/proxy_header.h"

/* Completes p->out, whose tuple is set, as p->in one hop later. */
INLINE void carry_headers(struct packet *p, bool ipv6, __u32 prefix_length)
{
	p->out.ipv6 = ipv6;
	p->out.label = ipv6 == p->in.ipv6 ? p->in.label : plain_label(ipv6);
	p->out.traffic_class = p->in.traffic_class;
	p->out.tcp = is_tcp(p);
	p->out.sequence = p->in.sequence;
	p->out.ttl = p->in.ttl - 1;
	p->out.payload_length = p->in.payload_length + prefix_length;
}

INLINE __u16 adjusted_checksum(const struct packet *p)
{
	return udp_checksum(sum_headers(&p->out) + sum_payload(&p->in));
}

/* The checksum of p->out where the old one cannot simply be adjusted. Any prefix is in place. */
GLOBAL int rebuild_checksum(struct xdp_md *ctx, __u32 prefix_length)
{
	const struct packet *p = current_packet();

	if (!p || (!p->in.checksum && !p->in.ipv6 && !p->out.ipv6))
		return 0;
	if (p->checksum_unfinished && (!prefix_length || settings.link.relays))
		return fold(sum_pseudo_header(&p->out));

	__u64 start = p->payload_offset + prefix_length;
	__u16 payload = p->in.checksum && !p->checksum_unfinished ?
				sum_payload(&p->in) :
				fold(sum_range(ctx, start, start + p->in.payload_length));

	/* After a prefix of odd length, every octet falls in the other half of its word. */
	if (prefix_length % 2)
		payload = __builtin_bswap16(payload);
	return udp_checksum(sum_headers(&p->out) + sum_tail(ctx, p->payload_offset, start) + payload);
}

INLINE bool replace_headers(struct xdp_md *ctx, const struct packet *p, const bool ipv6)
{
	void *at = reframe(ctx, p->payload_offset, ip_header_length(ipv6) + sizeof(struct udphdr), ipv6);

	if (!at)
		return false;
	write_datagram_headers(at, &p->out, ipv6);

	__u16 *checksum = at + ip_header_length(ipv6) + TCP_CHECKSUM_OFFSET;

	if (is_tcp(p) && (void *)(checksum + 1) <= frame_end(ctx))
		*checksum = p->out.checksum;
	return true;
}

/* Gives the datagram the tuple of p->out, and any PROXY header. Returns CONTINUE if it is ready to transmit. */
INLINE int rewrite(struct xdp_md *ctx, struct packet *p, bool ipv6, __u32 mtu, enum proxy_format proxy)
{
	if (unlikely(p->in.ttl <= 1))
		return drop(p, DROP_TTL_EXPIRED);
	if (unlikely(p->is_fragment) && !can_rewrite_fragment(p, ipv6, proxy))
		return drop(p, DROP_FRAGMENT);

	__u32 prefix_length = proxy ? format_proxy_header(proxy) : 0;

	carry_headers(p, ipv6, prefix_length);

	/* No flags, and an id that tells this segment's fragments from its neighbours'. */
	if (is_tcp(p) && p->is_reply && p->may_fragment && !ipv6)
		p->out.label = fold(p->in.sequence);

	int growth = unlikely(p->is_fragment) ? fragment_growth(p) : (int)(datagram_length(&p->out) - p->ip_length);
	int action = check_size(ctx, p, mtu, growth, proxy);

	if (action != CONTINUE)
		return action;
	if (unlikely(p->is_fragment)) {
		p->out.checksum = p->in.checksum || is_tcp(p) ? adjusted_checksum(p) : 0;
		return rewrite_fragment(ctx) ? CONTINUE : drop(p, DROP_NO_HEADROOM);
	}
	if (proxy && (bpf_xdp_adjust_head(ctx, -(int)prefix_length) || !store_proxy_header(ctx, p->payload_offset, prefix_length)))
		return drop(p, DROP_NO_HEADROOM);
	if (proxy && p->checksum_unfinished)
		p->displacement = prefix_length;
	if (is_tcp(p) && ipv6 != p->in.ipv6 && relays_as_batch(p))
		p->relay_task = RELAY_RELABEL;

	if (likely((p->in.checksum || is_tcp(p)) && !p->checksum_unfinished && !proxy))
		p->out.checksum = adjusted_checksum(p);
	else
		p->out.checksum = rebuild_checksum(ctx, prefix_length);

	bool written = p->out.ipv6 ? replace_headers(ctx, p, true) : replace_headers(ctx, p, false);

	return written ? CONTINUE : drop(p, DROP_NO_HEADROOM);
}
