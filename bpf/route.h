/* Chooses the server: by the SID, then a learned CID, then the flow, then the hash. */
#pragma once

#include "cid/decode.h"
#include "flow.h"
#include "learn.h"
#include "maglev.h"

/* How long a flow's server must go unused before a packet for another takes the flow over. */
#define FLOW_HANDOVER_SECONDS 2

/* Passed between the steps below in one scalar, as global functions take no pointers. */
union choice {
	struct {
		__u8 sid_octets; /* of the CID, that the decoder looked at */
		__u8 learned_octets; /* that matched a learned CID; 0 if none did */
	};
	__u32 word;
};

INLINE __u32 flow_server(const struct flow *flow, const struct packet *p)
{
	const struct server *server = flow ? server_with_id(flow->server) : NULL;

	return server && server->service == p->service ? server->id & 0xffff : 0;
}

INLINE __u32 route_by_sid(const struct packet *p, const struct service *service, union choice *choice)
{
	__u32 index = service->cid_configs[(p->cid[0] & 0xff) >> service->config_shift & 7];
	const struct cid_config *config = element(&cid_configs, index);

	/* Entry 0 stands for no config, and has the length of the first octet alone. */
	choice->sid_octets = config ? config->cid_length : 1;
	return index ? server_named_by(index, p->cid_length, p->cid[0], p->cid[1], p->cid[2]) : 0;
}

INLINE __u32 route_by_learned_cid(const struct packet *p, const struct service *service, __u32 flow_cid_length,
				  union choice *choice)
{
	__u32 length = p->long_header ? p->cid_length : flow_cid_length;

	if (!enabled(FEATURE_LEARN) || !service->learned_cid_length)
		return 0;

	__u32 found = length ? length << 16 | recall_cid(length, service->idle_ticks) :
			       (__u32)recall_cid_of_any_length(service->idle_ticks);

	if (found & 0xffff)
		choice->learned_octets = found >> 16;
	return found & 0xffff;
}

/* Sets p->server and p->outcome, given what the flow table says, and creates no state. */
GLOBAL __u32 choose_server(__u32 flow_server, __u32 flow_cid_length)
{
	struct packet *p = current_packet();
	const struct service *service = p ? element(&services, p->service) : NULL;
	union choice choice = {};

	if (!service)
		return 0;

	if ((p->server = route_by_sid(p, service, &choice))) {
		p->outcome = FORWARD_CID;
	} else if ((p->server = route_by_learned_cid(p, service, flow_cid_length, &choice))) {
		p->outcome = p->server == flow_server ? FORWARD_FLOW : FORWARD_LEARNED_CID;
	} else if ((p->server = flow_server)) {
		p->outcome = FORWARD_FLOW;
	} else {
		p->server = hash_to_server(p, service);
		p->outcome = FORWARD_HASH;
	}
	return choice.word;
}

INLINE void start_flow(struct flow *flow, const struct packet *p, __u32 server_id, union choice choice)
{
	flow->server = server_id;
	flow->first_cid = p->cid[0];
	flow->cid_length = p->long_header ? p->cid_length : choice.learned_octets;
}

GLOBAL int create_flow(__u32 server_id, __u32 choice, __u32 idle_ticks)
{
	struct packet *p = current_packet();

	if (!p)
		return 0;

	struct flow *flow = claim_lease(flow_place, FLOW_ATTEMPTS, p, p->flow_tag, idle_ticks);

	if (!flow) {
		count_event(p, EVENT_FLOW_TABLE_FULL);
		return 0;
	}
	start_flow(flow, p, server_id, (union choice){ .word = choice });
	count_event(p, EVENT_FLOWS_CREATED);
	return 0;
}

/* Notes what a later packet of a flow shows about its CIDs. */
INLINE void follow_cid(struct flow *flow, struct packet *p, const struct service *service, union choice choice)
{
	bool learns = enabled(FEATURE_LEARN) && service->learned_cid_length && p->outcome != FORWARD_CID &&
		      !choice.learned_octets;

	if (p->long_header) {
		/* The first DCID is the client's invention. Any other is the server's. */
		if ((__u32)p->cid[0] == flow->first_cid)
			return;
		flow->cid_length = p->cid_length;
		if (learns)
			learn_cid(p->cid_length, flow->server, service->idle_ticks);
		return;
	}

	/* Or a longer CID, learned later from another flow, could draw this one away. */
	if (!flow->cid_length)
		flow->cid_length = choice.learned_octets;

	__u32 length = flow->cid_length ?: service->learned_cid_length;

	if (learns && length >= MIN_LEARNED_LENGTH) {
		/* Remember no decision yet, so that the next packet comes back to confirm the entry. */
		learn_cid(length, flow->server, service->idle_ticks);
		return;
	}
	p->decisive_octets = choice.sid_octets > choice.learned_octets ? choice.sid_octets : choice.learned_octets;
}

/* Sets p->server, to 0 if there is none, and brings the flow table up to date. */
GLOBAL int route(void)
{
	struct packet *p = current_packet();
	const struct service *service = p ? element(&services, p->service) : NULL;

	if (!service)
		return 0;

	p->decisive_octets = 0;

	struct flow *flow = find_flow(p);
	__u32 previous = flow_server(flow, p);
	union choice choice = { .word = choose_server(previous, previous ? flow->cid_length : 0) };
	const struct server *server = element(&servers, p->server);

	if (!server || !server->id)
		return 0;
	if (!flow)
		return create_flow(server->id, choice.word, service->idle_ticks);

	/* One socket can carry connections to several servers. The flow stays with the first while it is in use. */
	if (previous != p->server) {
		__u32 handover = FLOW_HANDOVER_SECONDS * settings.ticks_per_second;

		if (previous && (service->idle_ticks < handover || outlasts(&flow->lease, service->idle_ticks - handover)))
			return 0;
		start_flow(flow, p, server->id, choice);
	}
	renew(&flow->lease, service->idle_ticks);
	follow_cid(flow, p, service, choice);
	return 0;
}

/* The server that route() would choose, for a packet that has not earned any state. */
GLOBAL int preview_route(void)
{
	struct packet *p = current_packet();

	return p ? choose_server(flow_server(find_flow(p), p), 0) : 0;
}
