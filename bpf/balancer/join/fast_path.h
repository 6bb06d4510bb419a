/* The fast path of `join`, in both directions. It reads the configuration and the exceptions, and writes only counters. */
#pragma once

#include "balancer/join/route.h"
#include "balancer/join/unwrap.h"
#include "balancer/join/wrap.h"
#include "balancer/routine.h"

INLINE int fast_join(struct xdp_md *ctx, const bool ipv6, const bool tcp)
{
	struct packet p;
	const void *ip = enabled(FEATURE_JOIN) ? take_routine_packet(ctx, &p, ipv6, tcp) : NULL;

	if (!ip)
		return CONTINUE;
	p.service = find_service(&p, &p.in.tuple.destination, p.in.tuple.destination_port);

	const struct service *service = configured(&p, &services, p.service);

	if (!is_joined(service) || !(tcp ? service->takes_tcp : service->takes_quic) ||
	    (enabled(FEATURE_ACCESS) && denies_sender(&p, p.service, ip, ipv6)))
		return CONTINUE;

	const __u64 *cid = ip + ip_header_length(ipv6) + sizeof(struct udphdr) + 1;
	__u32 config = tcp ? 0 : cid_config_index(service, cid[0]), hash = maglev_hash(&p);

	p.server = config ? server_named_by(banked_index(&p, config), MAX_CID_LENGTH, cid[0], cid[1], *(__u32 *)&cid[2]) : 0;
	p.outcome = FORWARD_CID;
	p.tunnel = (struct join_header){ .kind = p.server ? JOIN_TAKE : JOIN_DELIVER };
	if (!p.server) {
		p.server = excepted_server(&p, hash, tcp ? 0 : cid[0]);
		p.outcome = p.server ? FORWARD_FLOW : FORWARD_HASH;
		p.server = p.server ?: hash_to_server(&p, service);
	}

	const struct server *server = configured(&p, &servers, p.server);

	if (!server || (int)p.ip_length > server->fast_path_limit)
		return CONTINUE;
	note_last_hop(&p, ip - ETH_HLEN, 0);
	take_datagram(&p, ip, ipv6, tcp);
	if (!(server->ipv6 ? wrap_for_join(ctx, &p, service, server, hash, true) : wrap_for_join(ctx, &p, service, server, hash, false)))
		return CONTINUE;
	count_forwarded(&p);

	int action = transmit(ctx, &p, hop_word(&server->hop));

	count_outcome(&p);
	return action;
}

/* A reply by the balancer that brought its flow, and signed with our first key. */
INLINE int fast_joined_reply(struct xdp_md *ctx, const bool ipv6)
{
	const struct runtime *live = lookup(&runtime, 0);
	const void *eth = frame_start(ctx), *ip = eth + ETH_HLEN, *end = frame_end(ctx);
	const struct join_header *header = ip + join_overhead(ipv6) - sizeof(*header);
	struct tunnelled_flow flow;
	struct packet p;

	if (!enabled(FEATURE_JOIN) || !live || live->trace_budget > 0 || live->hops_moved || settings.link.unfinished_checksums ||
	    !read_flow(&flow, header + 1, end) || header->kind != JOIN_REPLY || destination_mac(eth) != settings.macs[0])
		return CONTINUE;
	reverse(&flow.tuple);
	p.generation = live_generation();
	p.injected = p.displacement = 0;
	p.ip_length = (__u16)(bpf_ntohs(((const struct udphdr *)header - 1)->len) - sizeof(struct udphdr) - sizeof(*header));

	const struct address sender = ipv6 ? read_address(&((struct ipv6hdr *)ip)->saddr) : from_ipv4(((struct iphdr *)ip)->saddr);
	const struct service *service = joined_service_of(&p, &flow);
	const struct join_claims claims = { header, &sender, &flow.tuple, p.in.tcp };

	if (!service || p.ip_length > end - (const void *)(header + 1) || !sending_server(&p, header, &sender) || !(header->echo & MAC_BITS) ||
	    header->tag != join_tag(service->join.keys.words[0], claims, flow.ipv6, ipv6))
		return CONTINUE;
	p.server = header->server;

	__u64 hop = hop_for_client(&p, header->echo, &flow.tuple.source);

	if (p.ip_length > link_of(hop)->mtu || !reframe(ctx, ETH_HLEN + join_overhead(ipv6), 0, flow.ipv6))
		return CONTINUE;
	p.outcome = FORWARD_REPLY;
	count_reply(&p);

	int action = transmit(ctx, &p, hop);

	count_outcome(&p);
	return action;
}

GLOBAL int fast_join_ipv4(struct xdp_md *ctx)
{
	return fast_join(ctx, false, false);
}

GLOBAL int fast_join_ipv6(struct xdp_md *ctx)
{
	return fast_join(ctx, true, false);
}

GLOBAL int fast_join_tcp_ipv4(struct xdp_md *ctx)
{
	return enabled(FEATURE_TCP) ? fast_join(ctx, false, true) : CONTINUE;
}

GLOBAL int fast_join_tcp_ipv6(struct xdp_md *ctx)
{
	return enabled(FEATURE_TCP) ? fast_join(ctx, true, true) : CONTINUE;
}

GLOBAL int fast_joined_reply_ipv4(struct xdp_md *ctx)
{
	return fast_joined_reply(ctx, false);
}

GLOBAL int fast_joined_reply_ipv6(struct xdp_md *ctx)
{
	return fast_joined_reply(ctx, true);
}

/* Returns CONTINUE for a packet of any other mode, too. */
INLINE int try_fast_join(struct xdp_md *ctx, __be16 port, const bool ipv6, bool tcp)
{
	if (!has_port(ports.joined, port))
		return CONTINUE;
	if (tcp)
		return ipv6 ? fast_join_tcp_ipv6(ctx) : fast_join_tcp_ipv4(ctx);
	return ipv6 ? fast_join_ipv6(ctx) : fast_join_ipv4(ctx);
}
