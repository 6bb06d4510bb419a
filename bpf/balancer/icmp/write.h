/* Turns the frame into an ICMP or ICMPv6 error. */
#pragma once

#include "balancer/forward/to_client.h"
#include "balancer/parse/offload.h"
#include "lib/icmp.h"
#include "lib/rate.h"

/* Enough of the payload for a QUIC endpoint to find its CIDs. */
#define MAX_QUOTED_PAYLOAD 64

/* As the kernel's own limit, on each CPU: 1,000 a second, in bursts of 50. */
#define ICMP_INTERVAL_NS 1000000
#define ICMP_BURST 50

INLINE bool write_icmp_in(struct xdp_md *ctx, const struct packet *p, const struct headers *outer, __u64 error,
			  __u32 quoted, const bool ipv6)
{
	const __u32 ip = ip_header_length(ipv6), inner = sizeof(struct icmp_header) + ip + sizeof(struct udphdr);
	void *at = reframe(ctx, p->payload_offset, ip + inner, ipv6);

	if (!at)
		return false;
	write_ip(at, outer, ipv6, ipv6 ? IPPROTO_ICMPV6 : IPPROTO_ICMP, inner + quoted);
	*(__u64 *)(at + ip) = error;
	write_datagram_headers(at + ip + sizeof(struct icmp_header), &p->out, ipv6);

	__u64 sum = sum_range(ctx, ETH_HLEN + ip, ETH_HLEN + ip + inner + quoted);
	struct icmp_header *icmp = frame_at(ctx, ETH_HLEN + ip, sizeof(*icmp));

	if (icmp)
		icmp->checksum = negate(ipv6 ? sum + sum_icmpv6_pseudo_header(&outer->tuple, inner + quoted) : sum);
	return icmp;
}

/*
 * Tells the source of the datagram p->out about it. The `available` octets at p->payload_offset
 * start its payload. The error comes from the address given by its two words.
 */
GLOBAL int write_icmp(struct xdp_md *ctx, __u64 error, __u32 available, __u64 from_high, __u64 from_low)
{
	const struct packet *p = current_packet();

	if (!p)
		return false;

	__u32 quoted = available < MAX_QUOTED_PAYLOAD ? available : MAX_QUOTED_PAYLOAD;
	int excess = frame_length(ctx) - p->payload_offset - quoted;
	const struct headers outer = {
		.tuple = { .source = { { from_high, from_low } }, .destination = p->out.tuple.source },
		.label = plain_label(p->out.ipv6),
		.ttl = DEFAULT_TTL,
	};

	if (excess > 0 && bpf_xdp_adjust_tail(ctx, -excess))
		return false;
	return p->out.ipv6 ? write_icmp_in(ctx, p, &outer, error, quoted, true) :
			     write_icmp_in(ctx, p, &outer, error, quoted, false);
}

INLINE bool icmp_allowed(struct packet *p)
{
	return is_within_rate(&p->next_icmp_time, ICMP_INTERVAL_NS, ICMP_BURST);
}

/*
 * Behind `nat` a server must hear of no narrow path: its kernel would apply that MTU to our address,
 * and so to every client. QUIC finds each path's size by probing (RFC 9000, section 14.3).
 * Plain UDP has no other way to learn it, and loses nothing by a smaller MTU but a few more fragments.
 */
INLINE bool hides_clients(const struct packet *p, const struct server *server)
{
	return server && forwards_by(server, FEATURE_NAT) && !is_plain_udp(p);
}

/* Drops a packet that does not fit, and tells its sender the size that would. */
GLOBAL int refuse_too_big(struct xdp_md *ctx, __u32 mtu)
{
	struct packet *p = current_packet();

	if (!p)
		return XDP_DROP;

	/* Whoever sends fragments does not probe, and it is our own link that they do not fit. */
	if (p->is_reply && !p->is_fragment && hides_clients(p, configured(p, &servers, p->server)))
		return drop(p, DROP_TOO_BIG);

	/* No error about an error; and no answer larger than what drew it. */
	if (p->outcome == FORWARD_ICMP || p->in.payload_length < 2 * MAX_QUOTED_PAYLOAD || !icmp_allowed(p))
		return drop(p, DROP_TOO_BIG);

	const struct address *us = &p->in.tuple.destination;

	p->outcome = DROP_TOO_BIG;
	p->out = p->in;
	if (!write_icmp(ctx, too_big(p->in.ipv6, mtu).word, p->in.payload_length, us->word[0], us->word[1]))
		return XDP_DROP;
	count_event(p, EVENT_TOO_BIG_SENT);

	__u64 hop = hop_word(&p->last_hop);

	return transmit(ctx, p, p->is_reply ? hop : hop_for_client(p, hop, &p->in.tuple.source));
}

/* Returns CONTINUE if the packet, `growth` octets longer, fits `mtu`, or is a batch that can be cut up later. */
INLINE int check_size(struct xdp_md *ctx, struct packet *p, __u32 mtu, int growth, bool breaks_batch)
{
	if (likely(p->ip_length + growth <= mtu))
		return CONTINUE;
	if (p->is_fragment || !may_be_unsegmented(p))
		return refuse_too_big(ctx, mtu - growth);
	return breaks_batch ? drop(p, DROP_GSO) : CONTINUE;
}
