/*
 * The common cases, settled before the stages start: traffic that is plainly not ours, and a packet in
 * either direction whose flow needs no attention. This is the stages' own code, inlined for one address family and
 * run on a packet that never leaves the registers. For an unusual packet it returns CONTINUE, and changes nothing.
 */
#pragma once

#include "balancer/access/rules.h"
#include "balancer/flow/cache.h"
#include "balancer/forward/forward.h"
#include "balancer/join/fast_path.h"
#include "balancer/nat/reply.h"
#include "balancer/quic/stateless.h"

/* One bit decides for most of the host's own datagrams. */
INLINE bool may_be_reply(const struct udphdr *udp)
{
	return enabled(FEATURE_NAT | FEATURE_DNAT | FEATURE_PROBES) &&
	       has_port(bank_of(live_generation())->replying, udp->source);
}

INLINE int fast_pass(void)
{
	struct service_counters *counters = lookup(&service_counts, 0);

	if (counters)
		counters->outcomes[PASS_OTHER]++;
	return XDP_PASS;
}

INLINE bool can_translate(const struct packet *p)
{
	return p->in.checksum && p->in.ttl > 1;
}

/* Gives the packet the tuple of p->out. */
INLINE bool fast_translate(struct xdp_md *ctx, struct packet *p, const bool ipv6)
{
	carry_headers(p, ipv6, 0);
	p->out.checksum = adjusted_checksum(p);
	return replace_headers(ctx, p, ipv6);
}

INLINE bool fast_nat(struct xdp_md *ctx, struct packet *p, const struct flow *flow, const struct server *server, const bool ipv6)
{
	if (!flow || !flow->port_record || server->ipv6 != ipv6 || !can_translate(p))
		return false;
	address_to_server(p, server, flow->nat_source, flow->nat_port);
	return fast_translate(ctx, p, ipv6);
}

/* Each mode reads the headers afresh, so that clang holds no more of them in registers than it needs. */
INLINE bool fast_prepare(struct xdp_md *ctx, struct packet *p, const void *ip, const struct flow *flow,
			 const struct server *server, const bool ipv6, const bool tcp, const bool with_nat)
{
	if (forwards_by(server, FEATURE_IPIP)) {
		take_datagram(p, ip, ipv6, tcp);
		return server->ipv6 ? wrap_in_ip(ctx, p, server, true) : wrap_in_ip(ctx, p, server, false);
	}
	if (with_nat && translates(server)) {
		take_datagram(p, ip, ipv6, tcp);
		return fast_nat(ctx, p, flow, server, ipv6);
	}
	if (forwards_by(server, FEATURE_GUE) && !server->ipv6) {
		take_datagram(p, ip, ipv6, tcp);
		return wrap_in_udp(ctx, p, server, false);
	}
	return forwards_by(server, FEATURE_L2);
}

INLINE int fast_forward(struct xdp_md *ctx, const bool ipv6, const bool tcp, const bool with_nat)
{
	struct packet p;
	const void *ip = take_routine_packet(ctx, &p, ipv6, tcp);

	if (!ip)
		return CONTINUE;

	const __u8 *transport = ip + ip_header_length(ipv6), *cid = transport + sizeof(struct udphdr) + 1;
	__u32 named = !tcp && enabled(FEATURE_STATELESS) ? route_without_state(&p, (const void *)cid) : 0;
	struct flow *flow = NULL;

	identify_flow(&p);
	p.server = named;
	p.outcome = FORWARD_CID;

	/* A flow that needs no state to find its server still renews its lease once an epoch. */
	if (!named || !is_recent_flow(&p)) {
		note_last_hop(&p, ip - ETH_HLEN, 0);
		if (tcp)
			p.segment = segment_at(transport, &p.in);
		flow = cached_flow(&p, cid, tcp);
		if (!flow)
			return CONTINUE;
		p.server = flow->server & 0xffff;
		if (named && p.server != named)
			return CONTINUE;
		if (named)
			note_recent_flow(&p);
	}

	const struct server *server = configured(&p, &servers, p.server);

	if (!server || (int)p.ip_length > (tcp && enabled(FEATURE_PROXY) && translates(server) ? (int)server->mtu : server->fast_path_limit) ||
	    (enabled(FEATURE_ACCESS) && denies_sender(&p, server->service, ip, ipv6)))
		return CONTINUE;
	if (!fast_prepare(ctx, &p, ip, flow, server, ipv6, tcp, with_nat))
		return CONTINUE;

	/*
	 * The numbers are noted only now. If the packet had fallen back to the slow path, that would have taken it for
	 * a repeat.
	 */
	if (tcp && flow)
		follow_client_numbers(&flow->tcp, &p.segment, translates(server));
	if (tcp && flow && is_shifted(flow) && translates(server))
		shift_frame(ctx, p.flow, ETH_HLEN + ip_header_length(ipv6), false, false);

	p.service = server->service;
	count_forwarded(&p);
	return transmit_and_count(ctx, &p, hop_word(&server->hop));
}

/* Returns the established flow that a reply is for, if the first row that its port may be in says so. Sets p->flow. */
INLINE struct flow *likely_holder(struct packet *p, const struct tuple *seen, const bool ipv6, const bool tcp)
{
	struct port_place place = place_of(port_space(seen, ipv6, tcp), seen->source_port);
	__u32 record = record_with_tag(place.row, place.tag) ?: record_with_tag(place.row + PORT_ROW_STRIDE, place.tag);
	struct flow *flow = flow_at(p->flow = holder_of(record));

	if (!flow || table_of_flow(holder_of(record)) != (tcp ? TABLE_TCP_FLOWS : TABLE_FLOWS))
		return NULL;
	if (tcp && (flow->tcp.is_path_narrow || (enabled(FEATURE_SPLICE) && flow->tcp.splice & SPLICE_OWES_HEADER)))
		return NULL;
	return flow->lease.state == (tcp ? TCP_ESTABLISHED : QUIC_ESTABLISHED) ? flow : NULL;
}

/* Weakly ordered CPUs need the lock that the slow path takes. */
INLINE int fast_reply(struct xdp_md *ctx, const bool ipv6, const bool tcp)
{
	struct packet p;
	const void *ip = enabled(FEATURE_NAT | FEATURE_DNAT) && !settings.weakly_ordered ? take_routine_packet(ctx, &p, ipv6, tcp) : NULL;

	if (!ip || !can_translate(&p) || (ipv6 && has_mapped_address(&p.in.tuple)))
		return CONTINUE;

	struct tuple seen = p.in.tuple;

	reverse(&seen);

	struct flow *flow = likely_holder(&p, &seen, ipv6, tcp);

	if (!flow)
		return CONTINUE;

	__u32 number = READ_ONCE(flow->port_record);
	const struct server *server = server_with_id(&p, flow->server);

	if (!number || !server || !translates(server) || !may_come_from(server, 0) || !is_seen_as(flow, server, &seen))
		return CONTINUE;

	p.service = server->service;
	p.server = server->id & 0xffff;

	__u64 hop = hop_for_client(&p, hop_word(&flow->last_hop), &flow->client);
	const struct address *listen = configured(&p, &listen_slots, flow->listen_address);

	if (!listen || is_ipv4(listen) == ipv6 || p.ip_length > link_of(hop)->mtu || !renew_if_fresh(&flow->lease))
		return CONTINUE;
	if (tcp) {
		const struct spliced_flow *spliced = is_shifted(flow) ? spliced_flow_at(p.flow) : NULL;
		struct segment segment = segment_at(ip + ip_header_length(ipv6), &p.in);

		if (spliced)
			segment.sequence += spliced->splice.sequence_shift;
		follow_server_numbers(&flow->tcp, &segment);
	}
	take_datagram(&p, ip, ipv6, tcp);
	address_to_client(&p, flow, listen);

	/* Checked after the copy, in case another CPU has given the entry to a new flow meanwhile. */
	barrier();
	if (READ_ONCE(flow->port_record) != number || !fast_translate(ctx, &p, ipv6))
		return CONTINUE;
	if (tcp && is_shifted(flow))
		shift_frame(ctx, p.flow, ETH_HLEN + ip_header_length(ipv6), true, false);
	p.outcome = FORWARD_REPLY;
	count_reply(&p);
	return transmit_and_count(ctx, &p, hop);
}

GLOBAL int fast_reply_ipv4(struct xdp_md *ctx)
{
	return fast_reply(ctx, false, false);
}

GLOBAL int fast_reply_ipv6(struct xdp_md *ctx)
{
	return fast_reply(ctx, true, false);
}

GLOBAL int fast_reply_tcp_ipv4(struct xdp_md *ctx)
{
	return enabled(FEATURE_TCP) ? fast_reply(ctx, false, true) : CONTINUE;
}

GLOBAL int fast_reply_tcp_ipv6(struct xdp_md *ctx)
{
	return enabled(FEATURE_TCP) ? fast_reply(ctx, true, true) : CONTINUE;
}

GLOBAL int fast_path_ipv4(struct xdp_md *ctx)
{
	return fast_forward(ctx, false, false, true);
}

GLOBAL int fast_path_ipv6(struct xdp_md *ctx)
{
	return fast_forward(ctx, true, false, true);
}

GLOBAL int fast_path_tcp_ipv4(struct xdp_md *ctx)
{
	return enabled(FEATURE_TCP) ? fast_forward(ctx, false, true, true) : CONTINUE;
}

GLOBAL int fast_path_tcp_ipv6(struct xdp_md *ctx)
{
	return enabled(FEATURE_TCP) ? fast_forward(ctx, true, true, true) : CONTINUE;
}

INLINE int sort_by_port(struct xdp_md *ctx, const void *ip, const bool ipv6)
{
	const struct udphdr *udp = ip + ip_header_length(ipv6);

	if ((void *)(udp + 1) > frame_end(ctx))
		return CONTINUE;

	__u8 protocol = ipv6 ? ((struct ipv6hdr *)ip)->nexthdr : ((struct iphdr *)ip)->protocol;

	if (unlikely(!is_transport(protocol)))
		return protocol == IPPROTO_TCP ? fast_pass() : CONTINUE;
	if (!(ipv6 ? ((struct ipv6hdr *)ip)->version == 6 : is_plain_ipv4(ip)))
		return CONTINUE;
	if (enabled(FEATURE_JOIN) && protocol == IPPROTO_UDP && has_port(ports.tunnels, udp->dest))
		return ipv6 ? fast_joined_reply_ipv6(ctx) : fast_joined_reply_ipv4(ctx);
	if (!has_port(ports.listening, udp->dest)) {
		if (!may_be_reply(udp))
			return fast_pass();
		if (enabled(FEATURE_TCP) && protocol == IPPROTO_TCP)
			return ipv6 ? fast_reply_tcp_ipv6(ctx) : fast_reply_tcp_ipv4(ctx);
		return ipv6 ? fast_reply_ipv6(ctx) : fast_reply_ipv4(ctx);
	}

	int action = enabled(FEATURE_JOIN) ? try_fast_join(ctx, udp, ipv6, protocol == IPPROTO_TCP) : CONTINUE;

	if (action != CONTINUE)
		return action;
	if (enabled(FEATURE_TCP) && protocol == IPPROTO_TCP)
		return ipv6 ? fast_path_tcp_ipv6(ctx) : fast_path_tcp_ipv4(ctx);
	if (enabled(FEATURE_NAT | FEATURE_DNAT))
		return ipv6 ? fast_path_ipv6(ctx) : fast_path_ipv4(ctx);

	/* A call adds a sixth to the cheapest packet. But with NAT inlined, too little stack is left for the slow path. */
	return fast_forward(ctx, ipv6, false, false);
}

INLINE int fast_path(struct xdp_md *ctx)
{
	const void *eth = frame_start(ctx);

	if (eth + ETH_HLEN > frame_end(ctx) || (enabled(FEATURE_RELAY) && has_relay_mark(eth)))
		return CONTINUE;
	if (ethertype(eth) == bpf_htons(ETH_P_IP))
		return sort_by_port(ctx, eth + ETH_HLEN, false);
	return ethertype(eth) == bpf_htons(ETH_P_IPV6) ? sort_by_port(ctx, eth + ETH_HLEN, true) : CONTINUE;
}
