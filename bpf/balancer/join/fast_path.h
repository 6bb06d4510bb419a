/* The fast path of `join`: most packets in both directions, and a connection's first Initial. */
#pragma once

#include "balancer/flow/cache.h"
#include "balancer/join/route.h"
#include "balancer/join/unwrap.h"
#include "balancer/join/wrap.h"
#include "balancer/parse/long_header.h"
#include "balancer/routine.h"

/* Sets p->service. Returns NULL unless that forwards by `join`, and allows the packet. */
INLINE const struct service *allowing_service(struct packet *p, const void *ip, const bool ipv6, const bool tcp)
{
	p->service = find_service(p, &p->in.tuple.destination, p->in.tuple.destination_port);

	const struct service *service = configured(p, &services, p->service);

	if (!is_joined(service) || !(tcp ? service->takes_tcp : service->takes_quic))
		return NULL;
	return enabled(FEATURE_ACCESS) && denies_sender(p, p->service, ip, ipv6) ? NULL : service;
}

INLINE int fast_wrap(struct xdp_md *ctx, struct packet *p, const struct service *service, const void *ip, __u32 hash, const bool ipv6,
		     const bool tcp)
{
	const struct server *server = configured(p, &servers, p->server);

	if (!server || (int)p->ip_length > server->fast_path_limit)
		return CONTINUE;
	note_last_hop(p, ip - ETH_HLEN, 0);
	take_datagram(p, ip, ipv6, tcp);
	if (!(server->ipv6 ? wrap_for_join(ctx, p, service, server, hash, true) : wrap_for_join(ctx, p, service, server, hash, false)))
		return CONTINUE;
	count_forwarded(p);
	return transmit_and_count(ctx, p, hop_word(&server->hop));
}

INLINE __u32 decode_cid(const struct packet *p, __u32 config, __u32 length, const __u64 *cid)
{
	return config ? server_named_by(banked_index(p, config), length, cid[0], cid[1], *(__u32 *)&cid[2]) : 0;
}

INLINE void route_without_cid(struct packet *p, const struct service *service, __u32 hash, __u32 cid_start)
{
	p->server = excepted_server(p, hash, cid_start);
	p->outcome = p->server ? FORWARD_FLOW : FORWARD_HASH;
	p->server = p->server ?: hash_to_server(p, service);
}

/*
 * Decrypting a CID costs more than all the rest, and mostly gives the server that the hash does. The filter of
 * flow/cache.h remembers that for an epoch. When it errs, the packet comes back and is decrypted after all.
 */
INLINE void route_short_header(struct packet *p, const struct service *service, __u32 hash, const __u64 *cid)
{
	__u32 index = cid_config_index(service, cid[0]);
	const struct cid_config *config = index ? configured(p, &cid_configs, index) : NULL;
	__u32 named;

	/* Each branch decodes for itself, or an old verifier loses track of what the other has left unset. */
	if (config && (config->single_pass | config->feistel_passes)) {
		route_without_cid(p, service, hash, cid[0]);
		p->flow_hash = exception_key(hash, cid[0]);
		if (is_recent_flow(p)) {
			p->outcome = FORWARD_CID;
			return;
		}
		named = decode_cid(p, index, MAX_CID_LENGTH, cid);
		if (named && named == p->server)
			note_recent_flow(p);
	} else {
		named = decode_cid(p, index, MAX_CID_LENGTH, cid);
		if (!named)
			route_without_cid(p, service, hash, cid[0]);
	}
	if (named) {
		p->server = named;
		p->outcome = FORWARD_CID;
		p->tunnel.kind = JOIN_TAKE;
	}
}

INLINE int fast_join(struct xdp_md *ctx, const bool ipv6, const bool tcp)
{
	struct packet p;
	const void *ip = enabled(FEATURE_JOIN) ? take_routine_packet(ctx, &p, ipv6, tcp) : NULL;
	const struct service *service = ip ? allowing_service(&p, ip, ipv6, tcp) : NULL;

	if (!service)
		return CONTINUE;

	__u32 hash = maglev_hash(&p);

	p.tunnel = (struct join_header){ .kind = JOIN_DELIVER };
	if (tcp)
		route_without_cid(&p, service, hash, 0);
	else
		route_short_header(&p, service, hash, ip + ip_header_length(ipv6) + sizeof(struct udphdr) + 1);
	return fast_wrap(ctx, &p, service, ip, hash, ipv6, tcp);
}

/* Returns the handshake's hash, as read_long_header() makes it, or 0 unless this Initial may open a connection. */
GLOBAL __u64 hash_opening_initial(struct xdp_md *ctx, __u32 payload_offset, __u32 payload_length, __u64 flow_hash)
{
	struct packet p;

	p.payload_offset = payload_offset;
	p.in.payload_length = payload_length;

	struct span scid = long_header_scid(ctx, &p);

	if (long_header_type(read_payload(ctx, &p, payload_offset)) != TYPE_INITIAL || !is_present(&p, scid) ||
	    precedes_handshake(ctx, &p, field_after(ctx, &p, scid)))
		return 0;
	return hash_with_field(ctx, flow_hash, scid.offset, scid.length);
}

/* Chooses as route_new_connection() does. It is for a service without Retry that keeps no record of handshakes. */
INLINE int fast_join_initial(struct xdp_md *ctx, const bool ipv6)
{
	struct packet p;
	const void *ip = enabled(FEATURE_JOIN) ? take_whole_packet(ctx, &p, ipv6, false) : NULL;
	const struct service *service = ip ? allowing_service(&p, ip, ipv6, false) : NULL;

	if (!service || service->retry.enabled || service->join.tracks_handshakes)
		return CONTINUE;

	const __u8 *dcid = ip + ip_header_length(ipv6) + sizeof(struct udphdr) + QUIC_DCID_LENGTH_OFFSET + 1;

	if ((void *)dcid + MAX_CID_LENGTH > frame_end(ctx) || dcid[-1] > MAX_CID_LENGTH)
		return CONTINUE;

	__u32 hash = maglev_hash(&p);

	p.server = decode_cid(&p, cid_config_index(service, dcid[0]), dcid[-1], (const void *)dcid);
	p.outcome = FORWARD_CID;
	if (!p.server || availability_of(&p, p.server) != SERVER_ACCEPTS) {
		p.server = hash_to_server(&p, service);
		p.outcome = FORWARD_HASH;
	}
	p.tunnel = (struct join_header){ .kind = JOIN_OPEN };

	__u64 handshake_hash = hash_opening_initial(ctx, p.payload_offset, p.in.payload_length, tuple_hash(&p.in.tuple, ipv6));

	if (!handshake_hash)
		return CONTINUE;
	keep_with_first_initial(&p, handshake_hash);
	return fast_wrap(ctx, &p, service, ip, hash, ipv6, false);
}

INLINE bool may_need_clamping(const struct tunnelled_flow *flow, const void *ip, const void *end)
{
	const __u8 *flags = ip + ip_header_length(flow->ipv6) + TCP_FLAGS_OFFSET;

	return flow->protocol == IPPROTO_TCP && ((void *)(flags + 1) > end || *flags & TCP_SYN);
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
	    !read_flow(&flow, header + 1, end) || header->kind != JOIN_REPLY || may_need_clamping(&flow, header + 1, end) || destination_mac(eth) != settings.macs[0])
		return CONTINUE;
	reverse(&flow.tuple);
	p.generation = live_generation();
	p.injected = p.displacement = p.relay_task = 0;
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
	return transmit_and_count(ctx, &p, hop);
}

GLOBAL int fast_join_ipv4(struct xdp_md *ctx)
{
	return fast_join(ctx, false, false);
}

GLOBAL int fast_join_ipv6(struct xdp_md *ctx)
{
	return fast_join(ctx, true, false);
}

GLOBAL int fast_join_initial_ipv4(struct xdp_md *ctx)
{
	return fast_join_initial(ctx, false);
}

GLOBAL int fast_join_initial_ipv6(struct xdp_md *ctx)
{
	return fast_join_initial(ctx, true);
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
INLINE int try_fast_join(struct xdp_md *ctx, const struct udphdr *udp, const bool ipv6, bool tcp)
{
	const __u8 *payload = (const void *)(udp + 1);

	if (!has_port(ports.joined, udp->dest) || (void *)(payload + 1) > frame_end(ctx))
		return CONTINUE;
	if (tcp)
		return ipv6 ? fast_join_tcp_ipv6(ctx) : fast_join_tcp_ipv4(ctx);
	if (*payload & QUIC_LONG_HEADER)
		return ipv6 ? fast_join_initial_ipv6(ctx) : fast_join_initial_ipv4(ctx);
	return ipv6 ? fast_join_ipv6(ctx) : fast_join_ipv4(ctx);
}
