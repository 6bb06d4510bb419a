/*
 * The common cases, settled before the stages start: traffic that is plainly not ours, and a plain
 * datagram that repeats a decision. This is the stages' own code, inlined for one address family and
 * run on a packet that never leaves the registers. Whatever is unusual gets CONTINUE, untouched.
 */
#pragma once

#include "forward.h"
#include "shortcut.h"

INLINE bool has_port(const volatile __u8 *bitmap, __u64 port)
{
	return bitmap[port / 8] >> port % 8 & 1;
}

/* One bit decides for most of the host's own datagrams. */
INLINE bool may_be_reply(const struct udphdr *udp)
{
	return enabled(FEATURE_NAT | FEATURE_DNAT | FEATURE_PROBES) && has_port(ports.replying, udp->source);
}

INLINE int pass_quickly(void)
{
	struct service_counters *counters = element(&service_counts, 0);

	if (counters)
		counters->outcomes[PASS_OTHER]++;
	return XDP_PASS;
}

INLINE void take_datagram(struct packet *p, const void *ip, const bool ipv6)
{
	if (ipv6)
		take_ipv6(p, ip);
	else
		take_ipv4(p, ip);
	read_udp(&p->in, ip + ip_header_length(ipv6));
	p->ip_offset = ETH_HLEN;
	p->payload_offset = ETH_HLEN + ip_header_length(ipv6) + sizeof(struct udphdr);
}

INLINE bool nat_quickly(struct xdp_md *ctx, struct packet *p, const struct server *server, const bool ipv6)
{
	if (server->ipv6 != ipv6 || !p->in.checksum || p->in.ttl <= 1)
		return false;
	address_to_server(p, server, forwards_by(server, FEATURE_DNAT));
	carry_headers(p, ipv6, 0);
	p->out.checksum = adjusted_checksum(p);
	return replace_headers(ctx, p, ipv6);
}

/* Each mode reads the headers afresh, so that clang holds no more of them in registers than it needs. */
INLINE bool prepare_quickly(struct xdp_md *ctx, struct packet *p, const void *ip, const struct server *server,
			    const bool ipv6)
{
	if (forwards_by(server, FEATURE_IPIP)) {
		take_datagram(p, ip, ipv6);
		return server->ipv6 ? wrap_in_ip(ctx, p, server, true) : wrap_in_ip(ctx, p, server, false);
	}
	if (forwards_by(server, FEATURE_NAT | FEATURE_DNAT)) {
		take_datagram(p, ip, ipv6);
		return nat_quickly(ctx, p, server, ipv6);
	}
	if (forwards_by(server, FEATURE_GUE) && !server->ipv6) {
		take_datagram(p, ip, ipv6);
		return wrap_in_udp(ctx, p, server, false);
	}
	return forwards_by(server, FEATURE_L2);
}

INLINE int forward_quickly(struct xdp_md *ctx, const bool ipv6)
{
	const struct runtime *live = element(&runtime, 0);
	const void *eth = frame_start(ctx), *ip = eth + ETH_HLEN, *end = frame_end(ctx);
	const __u8 *quic = ip + ip_header_length(ipv6) + sizeof(struct udphdr);
	struct packet p;

	if (!live || live->trace_budget > 0 || live->hops_moved || (void *)quic + 1 + MAX_CID_LENGTH > end ||
	    *quic & QUIC_LONG_HEADER || destination_mac(eth) != settings.macs[0])
		return CONTINUE;

	take_datagram(&p, ip, ipv6);
	if (p.ip_length > end - ip || p.ip_length != datagram_length(&p.in) || p.in.payload_length <= MAX_CID_LENGTH ||
	    (settings.link.unfinished_checksums && looks_unfinished(&p.in)))
		return CONTINUE;
	identify_flow(&p);

	const struct shortcut *shortcut = find_shortcut(&p);

	if (!shortcut)
		return CONTINUE;
	p.cid_length = MAX_CID_LENGTH;
	note_last_hop(&p, eth, 0);
	if (!follow_shortcut(&p, quic + 1, shortcut))
		return CONTINUE;

	const struct server *server = element(&servers, p.server);

	if (!server || (int)p.ip_length > server->express_limit || !prepare_quickly(ctx, &p, ip, server, ipv6))
		return CONTINUE;

	p.service = server->service;
	p.injected = p.displacement = 0;
	count_forwarded(&p);

	int action = transmit(ctx, &p, hop_word(&server->hop));

	count_outcome(&p);
	return action;
}

GLOBAL int forward_ipv4_quickly(struct xdp_md *ctx)
{
	return forward_quickly(ctx, false);
}

GLOBAL int forward_ipv6_quickly(struct xdp_md *ctx)
{
	return forward_quickly(ctx, true);
}

INLINE int sort_by_port(struct xdp_md *ctx, const void *ip, const bool ipv6)
{
	const struct udphdr *udp = ip + ip_header_length(ipv6);

	if ((void *)(udp + 1) > frame_end(ctx))
		return CONTINUE;

	__u8 protocol = ipv6 ? ((struct ipv6hdr *)ip)->nexthdr : ((struct iphdr *)ip)->protocol;

	if (protocol != IPPROTO_UDP)
		return protocol == IPPROTO_TCP ? pass_quickly() : CONTINUE;
	if (!(ipv6 ? ((struct ipv6hdr *)ip)->version == 6 : is_plain_ipv4(ip)))
		return CONTINUE;
	if (has_port(ports.listening, udp->dest))
		return ipv6 ? forward_ipv6_quickly(ctx) : forward_ipv4_quickly(ctx);
	return may_be_reply(udp) ? CONTINUE : pass_quickly();
}

INLINE int take_express_lane(struct xdp_md *ctx)
{
	const void *eth = frame_start(ctx);

	if (eth + ETH_HLEN > frame_end(ctx) || (enabled(FEATURE_RELAY) && has_relay_mark(eth)))
		return CONTINUE;
	if (ethertype(eth) == bpf_htons(ETH_P_IP))
		return sort_by_port(ctx, eth + ETH_HLEN, false);
	return ethertype(eth) == bpf_htons(ETH_P_IPV6) ? sort_by_port(ctx, eth + ETH_HLEN, true) : CONTINUE;
}
