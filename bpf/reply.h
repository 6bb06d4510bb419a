/* Replies from servers behind `nat` and `dnat`, on their way back to the client. */
#pragma once

#include "nat.h"

INLINE const struct server *replying_server(const struct packet *p, const struct translation *entry, const bool dnat)
{
	const struct tuple *in = &p->in.tuple;
	const struct server *server = entry ? server_with_id(entry->server) : NULL;

	if (!server || !same_address(&server->address, &in->source) ||
	    server_port(server, entry->service_port) != in->source_port)
		return NULL;

	/* No packet from the network may pass for one from a server on this host. */
	if (enabled(FEATURE_RELAY) && link_of(hop_word(&server->hop))->loopback && !settings.link.loopback)
		return NULL;
	return same_address(dnat ? &entry->client : &server->source, &in->destination) ? server : NULL;
}

/*
 * Replies leave by the neighbour that the client's last packet came from, which needs no routing
 * table. If that neighbour changes while the client only listens, the agent says where it went.
 */
INLINE __u64 hop_to_client(const struct translation *entry, const struct runtime *live)
{
	__u64 hop = hop_word(&entry->last_hop);

	if (likely(!live->hops_moved))
		return hop;

	__u64 key = hop;
	const struct moved_hop *moved = bpf_map_lookup_elem(&moved_hops, &key);

	return moved && bpf_ktime_get_ns() < moved->deadline ? hop_word(&moved->to) : hop;
}

/* A neighbour that still brings clients' packets has not gone, whichever of its addresses has. */
INLINE void cancel_move(const struct packet *p)
{
	__u64 key = hop_word(&p->last_hop);

	if (!p->injected && bpf_map_lookup_elem(&moved_hops, &key))
		bpf_map_delete_elem(&moved_hops, &key);
}

GLOBAL int send_reply(struct xdp_md *ctx, __u64 hop)
{
	struct packet *p = current_packet();

	if (!enabled(FEATURE_NAT | FEATURE_DNAT) || !p)
		return XDP_DROP;
	if (!link_of(hop)->ifindex)
		return drop(p, DROP_NO_NEXT_HOP);

	int action = rewrite(ctx, p, !is_ipv4(&p->out.tuple.source), link_of(hop)->mtu, false);

	if (action != CONTINUE)
		return action;

	struct server_counters *counters = element(&server_counts, p->server);

	if (counters) {
		counters->reply_packets++;
		counters->reply_octets += p->ip_length;
	}
	return transmit(ctx, p, hop);
}

/* Returns CONTINUE if the datagram is no reply. */
INLINE int return_to_client(struct xdp_md *ctx, struct packet *p, const struct runtime *live, const bool dnat)
{
	struct translation *entry = find_reply_translation(p, dnat);
	const struct server *server = replying_server(p, entry, dnat);
	const struct service *service = server ? element(&services, server->service) : NULL;

	if (!service)
		return CONTINUE;

	p->service = server->service;
	p->server = server->id & 0xffff;
	p->is_reply = true;
	p->outcome = FORWARD_REPLY;
	p->cid_length = 0;
	p->out.tuple = (struct tuple){ entry->service, entry->client, entry->service_port, entry->client_port };

	/* A reply keeps a confirmed entry alive, but confirms none: servers answer forged packets too. */
	if (unlikely(!outlasts(&entry->lease, service->fresh_ticks) && entry->lease.expiry & LEASE_CONFIRMED))
		renew(&entry->lease, service->idle_ticks);

	__u64 hop = hop_to_client(entry, live);

	if (enabled(FEATURE_LEARN) && service->learned_cid_length) {
		const __u8 *first = frame_at(ctx, p->payload_offset, 1);

		if (unlikely(first && *first & QUIC_LONG_HEADER))
			learn_from_reply(ctx, server->id, service->idle_ticks);
	}
	if (settings.link.unfinished_checksums)
		notice_unfinished_checksum(ctx);
	return send_reply(ctx, hop);
}
