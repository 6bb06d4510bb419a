/*
 * Long headers. A new connection goes to a server that takes new connections, whatever its 4-tuple
 * has done before and whatever its made-up DCID happens to name. The rest of its handshake follows
 * it there. Writes p->handshake, opens and shows_server_cid.
 */
#pragma once

#include "balancer/route/flow.h"
#include "balancer/route/maglev.h"

/* An SCID of this length tells the connections of one socket apart. Chromium's are empty. */
#define DISTINCT_SCID_LENGTH 3

INLINE enum availability availability_of(const struct packet *p, __u64 server)
{
	const struct availability_row *row = configured(p, &availability, server / 8);

	barrier_value(server);
	return row ? row->servers[server % 8] : SERVER_FAILED;
}

/*
 * A handshake's lease notes two DCIDs, by twelve bits each: the client's first, and above it the one
 * that replaced it. Its grade is GRADE_ANSWERED once there is a second, and GRADE_CLOSED once the
 * client has sent a Handshake packet, after which no Initial has anything to teach.
 */
#define DCID_NOTE_BITS 12
#define DCID_NOTE_MASK ((1 << DCID_NOTE_BITS) - 1)

INLINE __u32 dcid_note(const struct packet *p)
{
	return cid_digest(p, p->cid_length) & DCID_NOTE_MASK;
}

/* For an Initial with another DCID than its handshake's: is it that handshake's, or the socket's next? */
INLINE bool continues_handshake(const struct packet *p, const struct lease *lease, __u32 began, __u32 named)
{
	if (p->scid_length >= DISTINCT_SCID_LENGTH || named == began)
		return true;

	/* The DCID changes once, or twice if the server has sent a Retry, whose token the Initial then carries. */
	bool may_change = lease->grade == GRADE_UNPROVEN || (lease->grade == GRADE_ANSWERED && p->has_token);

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
	if (p->recalled.flags & FLOW_OPAQUE && availability_of(p, p->recalled.server) != SERVER_FAILED)
		return p->recalled.server;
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

	__u32 id = find_handshake_lease(p->handshake_tag);
	const struct lease *lease = lease_at(TABLE_HANDSHAKES, id);
	bool is_known = lease && is_live(lease, settings.tables[TABLE_HANDSHAKES].lifetime);
	__u32 began = is_known ? slot_in_service(p, server_with_id(p, lease->server)) : 0;
	__u32 directed = slot_in_service(p, configured(p, &servers, p->directive.server));

	/* Even to a server that has failed since: another would answer under a CID that leads away from it. */
	if (enabled(FEATURE_RETRY) && p->bound_by_retry && named)
		directed = named;

	p->handshake = began ? id : NO_LEASE;
	if (!p->may_open) {
		p->shows_server_cid = true;
		return directed ?: named ?: began;
	}

	bool is_named = enabled(FEATURE_NAMES) && p->directive.flags & DIRECTIVE_NAMED;

	if (is_named)
		p->outcome = FORWARD_NAME;
	/* The agent has read a ClientHello under this DCID, so the DCID is the client's own. */
	if (directed && (directed != began || (is_named && lease && (note_of(lease) & DCID_NOTE_MASK) != dcid_note(p)))) {
		p->opens = true;
		return directed;
	}
	if (!began)
		return route_new_connection(named);

	__u32 dcid = dcid_note(p), note = note_of(lease);

	if (dcid == (note & DCID_NOTE_MASK)) {
		/* A client that still waits for a failed server can begin again with another. */
		bool is_hopeless = lease->grade == GRADE_UNPROVEN && !directed && availability_of(p, began) == SERVER_FAILED;

		return is_hopeless ? (__u32)route_new_connection(named) : began;
	}

	bool is_second = lease->grade != GRADE_UNPROVEN && dcid == note >> DCID_NOTE_BITS;

	if (!directed && !is_second && !continues_handshake(p, lease, began, named))
		return route_new_connection(named);
	p->shows_server_cid = lease->grade != GRADE_CLOSED;
	return !directed && availability_of(p, named) == SERVER_ACCEPTS ? named : began;
}

INLINE void track_handshake(const struct packet *p, const struct server *server)
{
	if (p->opens) {
		fill_lease(lease_at(TABLE_HANDSHAKES, claim_lease(TABLE_HANDSHAKES, p->handshake_tag)), server->id, dcid_note(p));
		return;
	}

	struct lease *lease = p->shows_server_cid ? lease_at(TABLE_HANDSHAKES, p->handshake) : NULL;

	if (lease) {
		lease->server = server->id;
		lease->grade = p->may_open ? GRADE_ANSWERED : GRADE_CLOSED;
		set_note(lease, dcid_note(p) << DCID_NOTE_BITS | (note_of(lease) & DCID_NOTE_MASK));
	}
}
