/*
 * The life cycle of a flow of plain UDP, which lies in QUIC's table and has two of its states. Nothing in a datagram
 * says whether more will follow, so the flow's grade is all that protects it (state/evict.h):
 *
 *   NEW, and waiting for an answer    UNPROVEN
 *   NEW, and answered                 NONE: its port is the first to be reused, so single queries never use them up
 *   ESTABLISHED, as a session         PROVEN, where there is room to presume that
 */
#pragma once

#include "balancer/quic/lifecycle.h"

/* More than a resolver sends from one port, and less than any call, game or tunnel. */
#define SESSION_DATAGRAMS 8

INLINE void begin_udp_flow(struct flow *flow)
{
	flow->quic = (struct quic_flow){};
	begin_quic_flow(flow);
}

INLINE bool awaits_answer(const struct flow *flow)
{
	return flow->lease.grade == GRADE_UNPROVEN && idle_time(&flow->lease) < active_time();
}

/* For a datagram of either end on p->flow. Each end writes only its own count, as they may be on two CPUs. */
GLOBAL int follow_udp_datagram(int is_reply, int sees_replies)
{
	const struct packet *p = current_packet();
	const struct service *service = p ? configured(p, &services, p->service) : NULL;
	struct flow *flow = p ? flow_at(p->flow) : NULL;

	if (!enabled(FEATURE_UDP) || !service || !flow)
		return 0;

	struct exchange *exchange = &flow->quic.exchange;
	bool is_session = flow->lease.state == QUIC_ESTABLISHED;

	if (!is_session) {
		/* After a pause, earlier datagrams will get no answer, so the flow stops waiting for them. */
		if (!is_reply && idle_time(&flow->lease) >= active_time())
			exchange->answered = exchange->asked;
		is_session = (is_reply ? ++exchange->answered : ++exchange->asked) >= SESSION_DATAGRAMS && !service->is_dns;
	}
	if (!is_session)
		flow->lease.grade = sees_replies && (__s16)(exchange->asked - exchange->answered) > 0 ? GRADE_UNPROVEN : GRADE_NONE;
	else if (flow->lease.grade != GRADE_PROVEN)
		establish(flow, has_room_to_presume(TABLE_FLOWS, p->flow));
	renew(&flow->lease);
	return 0;
}
