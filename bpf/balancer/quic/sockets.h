/*
 * One socket of a client may have connections to several servers, and then it has a flow to each. The first is filed
 * under the 4-tuple alone, and also holds what is known of the socket. The others are secondary, and are filed under
 * the 4-tuple and their server. Writes p->socket.
 */
#pragma once

#include "balancer/flow/table.h"
#include "balancer/quic/learned_cids.h"

/* By the server's address, which outlasts its id. */
INLINE __u64 secondary_hash(const struct packet *p, const struct server *server)
{
	__be16 port = server_port(server, p->in.tuple.destination_port);

	return finish_hash(hash_words(p->flow_hash, server->address.word[0], server->address.word[1], port));
}

/* Returns the socket's secondary flow to the server in this slot, which may have lapsed, or NO_ENTRY. */
GLOBAL __u32 find_secondary(__u32 slot)
{
	const struct packet *p = current_packet();
	const struct server *server = p && slot ? configured(p, &servers, slot) : NULL;

	return server ? find_flow(TABLE_FLOWS, secondary_hash(p, server), slot, NO_ENTRY) : NO_ENTRY;
}

INLINE __u32 find_live_secondary(const struct packet *p, const struct service *service, __u32 slot)
{
	const struct server *server = configured(p, &servers, slot);

	/*
	 * A secondary flow that has outlived the first has a NAT port that its connections need. Otherwise a new first
	 * flow is as good.
	 */
	if (!server || (p->socket.first_flow == NO_ENTRY && (p->opens || !translates(server))))
		return NO_ENTRY;

	__u32 id = find_secondary(slot);
	const struct flow *flow = flow_at(id);

	return flow && is_live(&flow->lease, service->idle_ticks) ? id : NO_ENTRY;
}

/* Returns the socket's live flow to p->server, or NO_ENTRY. */
INLINE __u32 flow_to_server(const struct packet *p, const struct service *service)
{
	return p->server && p->server == p->socket.first_server ? p->socket.first_flow : find_live_secondary(p, service, p->server);
}

/* While its length is unknown, a CID is told from the flow's last one by as much as any CID has. */
INLINE __u32 known_cid_octets(const struct flow *flow)
{
	return flow->quic.cid_length ?: MIN_LEARNED_LENGTH;
}

GLOBAL int recall_socket(void)
{
	struct packet *p = current_packet();
	const struct service *service = p ? configured(p, &services, p->service) : NULL;

	if (!service)
		return 0;

	struct recalled_socket *socket = &p->socket;
	__u32 id = find_flow(TABLE_FLOWS, p->flow_hash, 0, NO_ENTRY);
	const struct flow *flow = flow_at(id);

	*socket = (struct recalled_socket){ .first_flow = NO_ENTRY, .lapsed_flow = id };
	if (!flow)
		return 0;

	__u32 default_server = flow->quic.default_server ? slot_of_id(p, flow->quic.default_server) : 0;

	if (is_live(&flow->lease, service->idle_ticks)) {
		socket->first_server = slot_of_id(p, flow->server);
	} else {
		/* What the first flow knows of its socket holds for as long as the default server is in use. */
		const struct flow *secondary = flow_at(find_secondary(default_server));

		if (!secondary || !is_live(&secondary->lease, service->idle_ticks))
			return 0;
	}
	socket->first_flow = id;
	socket->default_server = default_server ?: socket->first_server;
	socket->cid_length = flow->quic.cid_length;
	socket->flags = flow->quic.flags;
	socket->is_shared = flow->quic.default_server != 0;
	socket->is_active = idle_time(&flow->lease) < active_time();
	socket->repeats_cid = socket->first_server && !is_shared_prefix(p, known_cid_octets(flow)) &&
			      flow->quic.last_cid == (__u16)cid_digest(p, known_cid_octets(flow));
	return 0;
}

/* Returns a new flow from the socket to p->server, or NO_ENTRY. */
GLOBAL __u32 add_flow_to_socket(void)
{
	struct packet *p = current_packet();
	const struct server *server = p ? configured(p, &servers, p->server) : NULL;

	if (!server)
		return NO_ENTRY;

	bool is_secondary = p->socket.default_server;

	delete_flow(is_secondary ? find_secondary(p->server) : p->socket.lapsed_flow);

	__u32 id = create_flow(is_secondary ? secondary_hash(p, server) : p->flow_hash, server->id);
	struct flow *flow = flow_at(id);

	if (flow && is_secondary)
		flow->quic.flags = QUIC_SECONDARY;
	return id;
}
