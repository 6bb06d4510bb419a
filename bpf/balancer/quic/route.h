/*
 * Chooses the server, and changes no table. What the packet says comes first: its SID, its handshake
 * or a learned CID. Then comes what its flow remembers, and last the hash.
 * Writes p->server, outcome and flow, and notes for track.h how it decided.
 */
#pragma once

#include "balancer/join/route.h"
#include "balancer/quic/handshake.h"
#include "balancer/quic/sid.h"

INLINE __u32 route_by_learned_cid(struct packet *p)
{
	const struct recalled_socket *socket = &p->socket;

	if (p->long_header)
		return recall_cid(p->cid_length);
	if (socket->is_shared)
		return (__u32)recall_cid_of_any_length() ?: socket->repeats_cid ? socket->first_server : 0;
	if (socket->repeats_cid)
		return socket->first_server;
	if (!socket->first_server || !(socket->flags & QUIC_SAW_HANDSHAKE))
		return recall_cid_of_any_length();

	/*
	 * Another connection may have moved onto this socket. But a short CID that matches may do so by
	 * chance, and then the connection that is using the 4-tuple is the likelier owner.
	 */
	__u32 server = (__u32)recall_cid(socket->cid_length) ?: (__u32)recall_cid_of_any_length();
	bool is_doubtful = p->learned_octets < socket->cid_length || (p->learned_octets < UNIQUE_CID_LENGTH && socket->is_active);

	if (!server || !is_doubtful)
		return server;
	p->learned_octets = 0;
	return socket->first_server;
}

GLOBAL int choose_with_flows(void)
{
	struct packet *p = current_packet();
	const struct service *service = p ? configured(p, &services, p->service) : NULL;

	if (!service)
		return 0;
	p->opens = p->shows_server_cid = p->learned_octets = 0;
	p->outcome = FORWARD_FLOW;
	recall_socket();

	__u32 named = route_by_sid(p, service);

	p->server = p->long_header ? (__u32)route_long_header(named) : named;
	if (p->server || p->opens) {
		if (p->server == named)
			p->outcome = FORWARD_CID;
	} else if (enabled(FEATURE_LEARN) && service->learns_cids && (p->server = route_by_learned_cid(p))) {
		if (p->server != p->socket.default_server && p->server != p->socket.first_server)
			p->outcome = FORWARD_LEARNED_CID;
	} else if (!(p->server = p->socket.default_server)) {
		p->server = hash_to_server(p, service);
		p->outcome = FORWARD_HASH;
	}
	p->flow = flow_to_server(p, service);
	return 0;
}

/* Sets p->server to 0 if there is none. */
INLINE void choose_server(const struct packet *p)
{
	if (enabled(FEATURE_JOIN) && is_joined(configured(p, &services, p->service)))
		choose_joined_server();
	else
		choose_with_flows();
}
