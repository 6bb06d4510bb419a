/* ICMP errors that quote a service's reply go to the server that sent it. */
#pragma once

#include "forward.h"
#include "route.h"

/* RFC 9000, section 14.2.1: a claim that a path cannot carry this much is to be ignored. */
#define MIN_QUIC_DATAGRAM 1200

INLINE bool is_error(struct icmp_header icmp, bool ipv6)
{
	if (ipv6)
		return icmp.type >= ICMPV6_UNREACHABLE && icmp.type <= ICMPV6_PARAMETER_PROBLEM;
	return icmp.type == ICMP_UNREACHABLE || icmp.type == ICMP_TIME_EXCEEDED || icmp.type == ICMP_PARAMETER_PROBLEM;
}

/* After RFC 7915, for the errors that a UDP sender acts on. Returns 0 for one to ignore. */
GLOBAL __u64 translate_error(__u64 word, int from_ipv6, int to_ipv6)
{
	struct icmp_header icmp = (union icmp_error){ .word = word }.header;
	struct icmp_header big = too_big(from_ipv6, 0).header;

	if (icmp.type == big.type && (from_ipv6 || icmp.code == big.code)) {
		__u32 mtu = bpf_ntohl(icmp.mtu), headers = ip_header_length(from_ipv6) + sizeof(struct udphdr);

		/* Behind `nat` the server applies this to every client, as they share our address. */
		if (mtu < headers + MIN_QUIC_DATAGRAM || mtu > 0xffff - sizeof(struct ipv6hdr))
			return 0;
		return too_big(to_ipv6, mtu - ip_header_length(from_ipv6) + ip_header_length(to_ipv6)).word;
	}

	union icmp_error error = { { .type = icmp.type, .code = icmp.code } };

	if (from_ipv6 == to_ipv6) {
		error.header.mtu = icmp.mtu;
	} else if (icmp.type == (from_ipv6 ? ICMPV6_TIME_EXCEEDED : ICMP_TIME_EXCEEDED)) {
		error.header.type = to_ipv6 ? ICMPV6_TIME_EXCEEDED : ICMP_TIME_EXCEEDED;
	} else if (icmp.type == (from_ipv6 ? ICMPV6_UNREACHABLE : ICMP_UNREACHABLE)) {
		bool port = icmp.code == (from_ipv6 ? ICMPV6_PORT_UNREACHABLE : ICMP_PORT_UNREACHABLE);

		error.header.type = to_ipv6 ? ICMPV6_UNREACHABLE : ICMP_UNREACHABLE;
		if (to_ipv6)
			error.header.code = port ? ICMPV6_PORT_UNREACHABLE : ICMPV6_ADDRESS_UNREACHABLE;
		else
			error.header.code = port ? ICMP_PORT_UNREACHABLE : ICMP_HOST_UNREACHABLE;
	} else {
		return 0;
	}
	return error.word;
}

/* Rebuilds the error around the reply as the server sent it. p->in is the client's direction. */
GLOBAL int translate_icmp(struct xdp_md *ctx, __u64 error, int dnat)
{
	struct packet *p = current_packet();
	const struct server *server = p ? element(&servers, p->server) : NULL;

	if (!enabled(FEATURE_NAT | FEATURE_DNAT) || !server)
		return XDP_DROP;
	if (!(dnat ? find_translation(p, server, true) : find_translation(p, server, false)))
		return drop(p, DROP_ICMP_NO_FLOW);
	if (!server->mtu)
		return drop(p, DROP_NO_NEXT_HOP);
	if (!(error = translate_error(error, p->in.ipv6, server->ipv6)))
		return drop(p, DROP_ICMP_IGNORED);

	reverse(&p->out.tuple);
	carry_headers(p, server->ipv6, 0);
	p->out.ttl = p->in.ttl;
	p->out.checksum = p->in.checksum ? adjusted_checksum(p) : 0;

	__u32 quoted = p->ip_offset + p->ip_length - p->payload_offset;

	if (!write_icmp(ctx, error, quoted, server->source.word[0], server->source.word[1]))
		return drop(p, DROP_NO_HEADROOM);
	return transmit(ctx, p, hop_word(&server->hop));
}

/* Reads the quoted datagram's headers into p->out. */
INLINE bool read_quote(struct xdp_md *ctx, struct packet *p, __u64 offset)
{
	if (p->in.ipv6) {
		const struct ipv6hdr *ip = frame_at(ctx, offset, sizeof(*ip) + sizeof(struct udphdr));

		if (!ip || ip->nexthdr != IPPROTO_UDP)
			return false;
		read_ipv6(&p->out, ip);
		read_udp(&p->out, (void *)(ip + 1));
		if (is_ipv4(&p->out.tuple.destination))
			return false;
	} else {
		const struct iphdr *ip = frame_at(ctx, offset, sizeof(*ip) + sizeof(struct udphdr));

		if (!ip || ip->protocol != IPPROTO_UDP || ip->ihl != 5)
			return false;
		read_ipv4(&p->out, ip);
		read_udp(&p->out, (void *)(ip + 1));
	}
	p->payload_offset = offset + ip_header_length(p->in.ipv6) + sizeof(struct udphdr);
	return p->payload_offset <= p->ip_offset + p->ip_length &&
	       same_address(&p->out.tuple.source, &p->in.tuple.destination);
}

INLINE bool is_intact(struct xdp_md *ctx, const struct packet *p, __u64 offset)
{
	__u64 end = p->ip_offset + p->ip_length;
	__u64 sum = sum_range(ctx, offset, end);

	if (p->in.ipv6)
		sum += sum_icmpv6_pseudo_header(&p->in.tuple, end - offset);
	return frame_at(ctx, end - 1, 1) && !negate(sum);
}

/* Returns CONTINUE if the error is to be forwarded as it is. */
GLOBAL int relay_icmp(struct xdp_md *ctx)
{
	struct packet *p = current_packet();

	if (!p)
		return XDP_PASS;

	__u64 offset = p->ip_offset + ip_header_length(p->in.ipv6);
	union icmp_error error = { .word = read_word(ctx, offset, offset + sizeof(error)) };

	if (!is_error(error.header, p->in.ipv6) || !read_quote(ctx, p, offset + sizeof(error)))
		return pass(p, PASS_OTHER);

	p->service = find_service(&p->out.tuple.source, p->out.tuple.source_port);
	if (!p->service)
		return pass(p, PASS_OTHER);
	if (!is_intact(ctx, p, offset))
		return drop(p, DROP_MALFORMED);

	/* Route it as a packet from the client that has no CID. */
	__u8 traffic_class = p->in.traffic_class;

	p->in = p->out;
	reverse(&p->in.tuple);
	p->cid_length = 0;
	identify_flow(p);
	preview_route();
	p->outcome = FORWARD_ICMP;

	const struct server *server = element(&servers, p->server);

	if (server && forwards_by(server, FEATURE_NAT | FEATURE_DNAT))
		return translate_icmp(ctx, error.word, server->forward & FEATURE_DNAT);
	p->in.traffic_class = traffic_class;
	return CONTINUE;
}
