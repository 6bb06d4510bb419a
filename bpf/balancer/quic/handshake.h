/*
 * Long headers. A new connection goes to a server that takes new connections, whatever its 4-tuple
 * has done before and whatever its made-up DCID happens to name. The rest of its handshake follows
 * it there. Writes p->handshake, opens and shows_server_cid.
 */
#pragma once

#include "balancer/maglev.h"
#include "balancer/quic/sockets.h"

/* An SCID of this length tells the connections of one socket apart. Chromium's are empty. */
#define DISTINCT_SCID_LENGTH 3

enum handshake_state {
	HANDSHAKE_BEGUN,
	HANDSHAKE_ANSWERED, /* the client has a second DCID */
	HANDSHAKE_FINISHED, /* it has sent a Handshake packet, after which no Initial has anything to teach */
};

INLINE __u16 dcid_digest(const struct packet *p)
{
	return cid_digest(p, p->cid_length);
}

INLINE bool has_first_dcid(const struct packet *p, const struct record *record)
{
	return dcid_digest(p) == record->handshake.first_dcid;
}

INLINE bool has_server_dcid(const struct packet *p, const struct record *record)
{
	return record->lease.state != HANDSHAKE_BEGUN && dcid_digest(p) == record->handshake.server_dcid;
}

/*
 * For an Initial with another DCID than its handshake's: does it continue that handshake, or begin the socket's next
 * one?
 */
INLINE bool continues_handshake(const struct packet *p, enum handshake_state state, __u32 began, __u32 named)
{
	if (p->scid_length >= DISTINCT_SCID_LENGTH || named == began)
		return true;

	/* The DCID changes once, or twice if the server has sent a Retry, whose token the Initial then carries. */
	bool may_change = state == HANDSHAKE_BEGUN || (state == HANDSHAKE_ANSWERED && p->has_token);

	if (!may_change || availability_of(p, began) == SERVER_FAILED)
		return false;

	const struct server *server = configured(p, &servers, began);

	/* Where replies pass through us, we have seen every CID that the server has offered. */
	return !server || !translates(server) || !learning_service(p, p->cid_length) ||
	       (__u32)recall_cid(p->cid_length) == began;
}

GLOBAL int route_new_connection(__u32 named)
{
	struct packet *p = current_packet();
	const struct service *service = p ? configured(p, &services, p->service) : NULL;

	if (!service)
		return 0;
	p->opens = true;

	/* If the socket's connections cannot be told apart, they all have to be on one server. */
	if (p->socket.flags & QUIC_OPAQUE && availability_of(p, p->socket.default_server) != SERVER_FAILED)
		return p->socket.default_server;
	if (availability_of(p, named) == SERVER_ACCEPTS)
		return named;
	p->outcome = FORWARD_HASH;
	return hash_to_server(p, service);
}

/* `named` is the server whose SID the DCID carries, or 0. Returns the server's slot, or 0 if it does not decide. */
GLOBAL int route_long_header(__u32 named)
{
	struct packet *p = current_packet();

	if (!p)
		return 0;

	/* A handshake that is under way has a flow. So a flood of first packets need not look for one. */
	__u32 id = p->may_open && p->socket.first_flow == NO_ENTRY && !p->socket.may_have_handshake ? NO_ENTRY : find_record(TABLE_HANDSHAKES, p->handshake_hash);
	const struct record *record = live_record_at(TABLE_HANDSHAKES, id);
	__u32 began = record ? slot_of_id(p, record->handshake.server) : 0;
	__u32 directed = slot_in_service(p, configured(p, &servers, p->directive.server));

	/* Even to a server that has failed since: another would answer under a CID that leads away from it. */
	if (enabled(FEATURE_RETRY) && p->bound_by_retry && named)
		directed = named;

	p->handshake = began ? id : NO_ENTRY;
	if (!p->may_open) {
		p->shows_server_cid = true;
		return directed ?: named ?: began;
	}

	bool is_named = enabled(FEATURE_NAMES) && p->directive.flags & DIRECTIVE_NAMED;

	if (is_named)
		p->outcome = FORWARD_NAME;
	/* The agent has read a ClientHello under this DCID, so the DCID is the client's own. */
	if (directed && (directed != began || (is_named && record && !has_first_dcid(p, record)))) {
		p->opens = true;
		return directed;
	}
	if (!began || !record)
		return route_new_connection(named);

	enum handshake_state state = record->lease.state;

	if (has_first_dcid(p, record)) {
		/* A client that still waits for a failed server can begin again with another. */
		bool waits_in_vain = state == HANDSHAKE_BEGUN && !directed && availability_of(p, began) == SERVER_FAILED;

		return waits_in_vain ? (__u32)route_new_connection(named) : began;
	}
	if (!directed && !has_server_dcid(p, record) && !continues_handshake(p, state, began, named))
		return route_new_connection(named);
	p->shows_server_cid = state != HANDSHAKE_FINISHED;
	return !directed && availability_of(p, named) == SERVER_ACCEPTS ? named : began;
}

GLOBAL int track_handshake(__u32 server_id)
{
	const struct packet *p = current_packet();

	if (!p)
		return 0;
	if (p->opens) {
		struct record *record = provide_record(TABLE_HANDSHAKES, p->handshake_hash);

		if (record) {
			record->handshake = (struct handshake){ .server = server_id, .first_dcid = dcid_digest(p) };
			set_lease(&record->lease, new_lease(now(), HANDSHAKE_BEGUN, GRADE_UNPROVEN));
		}
		return 0;
	}

	struct record *record = p->shows_server_cid ? record_at(TABLE_HANDSHAKES, p->handshake) : NULL;

	if (record) {
		record->handshake.server = server_id;
		record->handshake.server_dcid = dcid_digest(p);
		record->lease.state = p->may_open ? HANDSHAKE_ANSWERED : HANDSHAKE_FINISHED;
		record->lease.grade = p->may_open ? GRADE_UNPROVEN : GRADE_NONE;
	}
	return 0;
}
