/*
 * Datagrams that are not QUIC. The balancer keeps their flows on one server, so we take each, and never read it.
 *
 *   any datagram ──► OPENED ── it has carried 8 without a pause ──► ESTABLISHED
 */
#pragma once

#include "join/flows.h"

/* More than a resolver sends from one port, and less than any call, game or tunnel. */
#define SESSION_DATAGRAMS 8
#define PAUSE_MS 2000

INLINE bool is_plain_udp(const struct packet *p)
{
	return !p->is_tcp && p->listener.is_plain_udp;
}

/* A large answer is not a session. */
INLINE void count_datagram(struct flow *flow, const struct ip_packet *packet)
{
	if (flow->state == FLOW_OPENED && !is_fragment(packet) && ++flow->udp.datagrams >= SESSION_DATAGRAMS)
		flow->state = FLOW_ESTABLISHED;
}

/* Returns false if the application is not to get it. */
GLOBAL int follow_plain_request(struct __sk_buff *skb)
{
	struct packet *p = current_packet();
	struct flow *flow = p ? flow_at(p->flow) : NULL;

	if (!p)
		return false;

	/* Single queries that meet on one 4-tuple by chance must not add up to a session. */
	if (!flow || (!is_proven(flow) && now() - flow->used > milliseconds(PAUSE_MS))) {
		p->cid = 0;
		return begin_flow(skb, FLOW_OPENED), true;
	}
	count_datagram(flow, &p->inner);
	return exchange_way_back(true);
}
