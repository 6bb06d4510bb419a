/*
 * The client's side of a search behind `nat` and `dnat`. An offer needs a NAT port, so it makes a secondary flow, which
 * is OFFERED and soon lapses. The owner's flow keeps that port, so the owner sees its client move only once.
 * Reads what quic/route.h wrote. Writes p->flow, and p->socket where it changes the socket's flows.
 */
#pragma once

#include "balancer/nat/allocate.h"
#include "balancer/quic/lifecycle.h"
#include "balancer/quic/route.h"
#include "balancer/search/answers.h"

/* Whether only the hash, or a CID that only a client has shown, chose the server: now, or when the flow was made. */
INLINE bool is_unplaced(const struct packet *p, const struct flow *flow)
{
	if (p->outcome == FORWARD_HASH || (p->outcome == FORWARD_LEARNED_CID && p->is_hearsay && !flow))
		return true;
	if (p->outcome != FORWARD_FLOW || p->learned_octets || !flow)
		return false;
	if (flow->lease.state < QUIC_OPENING)
		return flow->quic.flags & QUIC_HASHED;
	if (p->socket.repeats_cid && flow->lease.grade == GRADE_PROVEN)
		return false;

	/* A NAT gives the port of a connection that has gone quiet to its next client. */
	bool is_quiet = flow->lease.state == QUIC_ESTABLISHED && idle_time(&flow->lease) >= active_time();

	return flow->lease.state == QUIC_OFFERED || (is_quiet && !(flow->quic.flags & QUIC_OPAQUE));
}

/* For a short header, after choose_server(). */
GLOBAL int needs_owner(void)
{
	const struct packet *p = current_packet();
	const struct service *service = p ? configured(p, &services, p->service) : NULL;
	const struct searched_service *searched = p ? lookup(&search_services, p->service) : NULL;

	if (!enabled(FEATURE_SEARCH) || !service || !searched || !service->search_budget || !searched->speaks_quic ||
	    p->outcome == FORWARD_CID || p->cid_length < MAX_CID_LENGTH)
		return false;

	const struct flow *flow = flow_at(p->flow);

	if (is_unplaced(p, flow))
		return true;

	/* A socket that has just moved here may have connections to other servers too. */
	if (flow && !(flow->quic.flags & QUIC_SAW_HANDSHAKE) && !p->learned_octets && !p->socket.repeats_cid)
		return search_of(p->flow_hash) != NULL;

	/* A stranger who has seen the CID may have had it learned for another server since its search began. */
	return !(flow && flow->lease.state == QUIC_ESTABLISHED) && is_subject(p, search_of(p->flow_hash));
}

/* A server that never resets cannot be misled by a second CID. Until its resets or a handshake show the length, it is a guess. */
INLINE __u16 offered_cid(const struct packet *p)
{
	const struct searched_server *searched = lookup(&search_servers, p->server);
	__u32 guess = is_shared_prefix(p, UNIQUE_CID_LENGTH) ? MAX_CID_LENGTH : UNIQUE_CID_LENGTH;

	return !searched || searched->resets == RESETS_NEVER ? 0 : cid_digest(p, reset_cid_length(p, searched) ?: guess);
}

/* Sets p->flow to the socket's flow to p->server, and makes a secondary one if it has none. */
GLOBAL int provide_offered_flow(void)
{
	struct packet *p = current_packet();
	const struct service *service = p ? configured(p, &services, p->service) : NULL;
	const struct server *server = p ? configured(p, &servers, p->server) : NULL;

	if (!enabled(FEATURE_SEARCH) || !service || !server)
		return 0;
	p->flow = flow_to_server(p, service);
	if (p->flow != NO_ENTRY)
		return 0;
	delete_flow(find_secondary(p->server));

	/* Without a server, it is not counted as a new flow. */
	p->flow = create_flow(secondary_hash(p, server), 0);

	struct flow *flow = flow_at(p->flow);

	if (flow) {
		flow->server = server->id;
		flow->quic.flags = QUIC_SECONDARY;
		begin_quic_flow(flow);
		flow->lease.timeout = OFFERED_SECONDS;
	}
	return 0;
}

/* Returns whether p->flow may carry the offer: a search covers one CID. */
GLOBAL int admit_offer(void)
{
	const struct packet *p = current_packet();
	struct flow *flow = p ? flow_at(p->flow) : NULL;

	if (!enabled(FEATURE_SEARCH) || !flow)
		return false;

	const struct record *search = search_of(p->flow_hash);
	__u16 cid = offered_cid(p);

	if (!is_running(search))
		return false;

	/* An offered flow is not renewed, so its lease says whether an earlier search left it. */
	if (flow->lease.state != QUIC_OFFERED || idle_time(&flow->lease) > idle_time(&search->lease) + 1)
		begin_offering(flow, cid);
	flow->last_hop = p->last_hop;
	return flow->quic.offer.cid == cid;
}

/* For a packet that the agent gives back at the end of its search. Returns whether p->flow can carry it. */
GLOBAL int admit_delivery(void)
{
	struct packet *p = current_packet();
	const struct service *service = p ? configured(p, &services, p->service) : NULL;

	if (!enabled(FEATURE_SEARCH) || !service)
		return false;
	p->flow = flow_to_server(p, service);

	struct flow *flow = flow_at(p->flow);

	if (flow && flow->lease.state == QUIC_OFFERED)
		end_offering(flow, false);
	return holds_port();
}

/*
 * The agent's packets run on another CPU than the client's own. Two CPUs must not rearrange a socket's flows at once,
 * so the agent's packets use only the flows that the offers have made.
 */
INLINE bool keeps_to_offered_flows(const struct packet *p)
{
	bool has_flow = p->flow != NO_ENTRY || p->outcome == FORWARD_SEARCH_FOUND;

	return is_offer(p) || (enabled(FEATURE_SEARCH) && p->directive.search == SEARCH_STEP_DELIVER && has_flow);
}

/* For those packets. Returns CONTINUE once it has a flow and a port. */
INLINE int track_offer(struct xdp_md *ctx, struct packet *p)
{
	if (!is_offer(p))
		return admit_delivery() ? CONTINUE : drop(p, DROP_SEARCH);
	provide_offered_flow();
	return admit_offer() ? provide_port(ctx) : drop(p, DROP_SEARCH);
}

/* Moves the secondary flow p->flow, with its port, into the place of the socket's first, where the fast path finds it. */
GLOBAL int make_first_flow(void)
{
	struct packet *p = current_packet();
	const struct flow *secondary = p ? flow_at(p->flow) : NULL;

	if (!enabled(FEATURE_SEARCH) || !secondary)
		return 0;

	__u64 lease = lease_word(&secondary->lease);

	delete_flow(p->socket.lapsed_flow);

	__u32 id = create_flow(p->flow_hash, secondary->server), number = secondary->port_record;
	struct flow *first = flow_at(id);
	const __u32 *record = port_record_at(number);

	if (!first)
		return 0;
	set_lease(&first->lease, lease);
	if (record && holder_of(*record) == p->flow) {
		first->nat_source = secondary->nat_source;
		first->nat_port = secondary->nat_port;
		if (replace_port_record(number, *record, (*record & ~settings.flow_id_mask) | (id + 1)))
			WRITE_ONCE(first->port_record, number);
	}
	/* In a full set, the new flow may have evicted the secondary flow itself. */
	if (id != p->flow)
		delete_flow(p->flow);
	p->flow = id;
	return 0;
}

/* For any other packet of a client, before it is tracked. A flow that a search has made becomes an ordinary one. */
GLOBAL int settle_flow(void)
{
	struct packet *p = current_packet();
	const struct service *service = p ? configured(p, &services, p->service) : NULL;

	if (!enabled(FEATURE_SEARCH) || !service)
		return 0;

	bool is_found = p->outcome == FORWARD_SEARCH_FOUND;

	if (is_found)
		p->flow = flow_to_server(p, service);

	struct flow *flow = flow_at(p->flow), *first = flow_at(p->socket.first_flow);

	if (!flow || !(is_found || p->outcome == FORWARD_SEARCH_NOT_FOUND || flow->lease.state == QUIC_OFFERED))
		return 0;
	if (flow->lease.state == QUIC_OFFERED)
		end_offering(flow, false);
	if (!(flow->quic.flags & QUIC_SECONDARY))
		return 0;

	/* A first flow that only the hash has made leads nowhere. Any other may still carry an earlier connection. */
	if (!first || (is_found && first->quic.flags & QUIC_HASHED && first->lease.grade != GRADE_PROVEN && !p->socket.is_shared))
		make_first_flow();
	else if (is_found)
		first->quic.default_server = flow->server;
	return recall_socket();
}
