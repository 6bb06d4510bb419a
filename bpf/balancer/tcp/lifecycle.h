/*
 * The life cycle of a TCP flow. Nothing else changes its state.
 *
 * The table follows RFC 7857, figure 1, with the closing states of Linux's conntrack. A flow holds its entry and its
 * port for as long as its ends have the connection open. After that it goes on working until the room is needed.
 */
#pragma once

#include "balancer/flow/table.h"
#include "balancer/tcp/segment.h"

enum tcp_event {
	CLIENT_SYN,
	CLIENT_FIN,
	CLIENT_FIN_UNANSWERED, /* under direct return, where no answer will be seen */
	CLIENT_ACKS_ALL, /* it acknowledges all that the server has sent, which a forger cannot */
	SERVER_SYN,
	SERVER_ACK, /* and nothing else */
	SERVER_DATA, /* new data */
	SERVER_FIN,
	EITHER_RESETS,
	TCP_EVENTS,
};

struct tcp_rule {
	__u8 grade;
	__u8 timeout; /* in seconds. 0 is that of an open connection: 124 minutes (RFC 5382, REQ-5), or `idle_timeout` */
	__u8 next[TCP_EVENTS]; /* the state plus one; 0: no change */
} __attribute__((aligned(16)));

#define TO(state) (TCP_##state + 1)

static const struct tcp_rule tcp_rules[16] = {
	/* A server sends data before the handshake's last ACK only with Fast Open, whose cookie proves the client. */
	[TCP_SYN_SENT] = { GRADE_UNPROVEN, 120, { [SERVER_SYN] = TO(SYN_RECEIVED), [EITHER_RESETS] = TO(REFUSED) } },
	[TCP_SYN_RECEIVED] = { GRADE_UNPROVEN, 120, { [CLIENT_ACKS_ALL] = TO(ESTABLISHED), [SERVER_DATA] = TO(ESTABLISHED),
						      [EITHER_RESETS] = TO(REFUSED) } },
	[TCP_REFUSED] = { GRADE_NONE, 10, { [CLIENT_SYN] = TO(SYN_SENT), [SERVER_SYN] = TO(SYN_RECEIVED),
					    [CLIENT_ACKS_ALL] = TO(ESTABLISHED), [SERVER_DATA] = TO(ESTABLISHED) } },

	/* Its handshake passed another balancer. A server answers only a connection that it has. */
	[TCP_TAKEN_OVER] = { GRADE_UNPROVEN, 120, { [CLIENT_SYN] = TO(SYN_SENT), [SERVER_ACK] = TO(ESTABLISHED),
						    [SERVER_DATA] = TO(ESTABLISHED), [CLIENT_FIN_UNANSWERED] = TO(HALF_CLOSED),
						    [EITHER_RESETS] = TO(RESET) } },

	[TCP_ESTABLISHED] = { GRADE_PROVEN, 0, { [CLIENT_FIN] = TO(CLOSE_WAIT), [CLIENT_FIN_UNANSWERED] = TO(HALF_CLOSED),
						 [SERVER_FIN] = TO(FIN_WAIT), [EITHER_RESETS] = TO(RESET) } },

	/* The client has closed first. The server may take as long as it likes over its answer. */
	[TCP_CLOSE_WAIT] = { GRADE_PROVEN, 0, { [SERVER_FIN] = TO(LAST_ACK), [EITHER_RESETS] = TO(RESET) } },
	[TCP_LAST_ACK] = { GRADE_PROVEN, 240, { [CLIENT_ACKS_ALL] = TO(CLOSED), [EITHER_RESETS] = TO(CLOSED) } },

	/* The server has closed first, and mostly forgets the socket after a minute. 240 is RFC 5382's least. */
	[TCP_FIN_WAIT] = { GRADE_PROVEN, 240, { [CLIENT_FIN] = TO(CLOSING), [EITHER_RESETS] = TO(RESET) } },
	[TCP_CLOSING] = { GRADE_PROVEN, 240, { [CLIENT_ACKS_ALL] = TO(TIME_WAIT), [EITHER_RESETS] = TO(CLOSED) } },

	/* Direct return cannot tell whether the server had closed already. Most such flows have ended. */
	[TCP_HALF_CLOSED] = { GRADE_NONE, 240, { [CLIENT_SYN] = TO(SYN_SENT), [SERVER_FIN] = TO(CLOSED),
						 [EITHER_RESETS] = TO(RESET) } },

	[TCP_TIME_WAIT] = { GRADE_NONE, 62, { [CLIENT_SYN] = TO(SYN_SENT) } },

	/*
	 * The other end may ignore a reset, and then shows that by going on (RFC 7857, section 2.2). The server's data
	 * shows nothing, as it may have crossed the reset. A client that is still there acknowledges it.
	 */
	[TCP_RESET] = { GRADE_NONE, 240, { [CLIENT_SYN] = TO(SYN_SENT), [SERVER_ACK] = TO(ESTABLISHED),
					   [CLIENT_ACKS_ALL] = TO(ESTABLISHED) } },

	/* No data follows a FIN, so under direct return, data shows that what looked like one was a single octet. */
	[TCP_CLOSED] = { GRADE_NONE, 240, { [CLIENT_SYN] = TO(SYN_SENT), [SERVER_DATA] = TO(HALF_CLOSED) } },
};

/* How far from the expected one a sequence number may lie. A blind forger hits that once in 32,768 tries. */
#define NEAR 0x10000

/* A segment that lies this far behind or less is taken for a retransmission. */
#define MOST_IN_FLIGHT 0x1000000

INLINE const struct tcp_rule *rule_for(__u64 state)
{
	barrier_value(state);
	return &tcp_rules[state % 16];
}

INLINE bool is_opening(const struct flow *flow)
{
	return flow->lease.state <= TCP_REFUSED;
}

/* Whether a new connection may take the flow over, rather than begin beside it. */
INLINE bool yields_to_syn(const struct flow *flow)
{
	return rule_for(flow->lease.state)->next[CLIENT_SYN];
}

INLINE bool is_near(__u32 number, __u32 expected)
{
	return number - expected + NEAR <= 2 * NEAR;
}

INLINE __u32 segment_end(const struct segment *segment)
{
	return segment->sequence + segment->length + !!(segment->flags & (TCP_SYN | TCP_FIN));
}

/* Whether the client sends again what it has sent before, or a keep-alive. */
INLINE bool repeats_segment(const struct tcp_flow *tcp, const struct segment *segment)
{
	return tcp->client_next - segment->sequence - 1 < MOST_IN_FLIGHT;
}

/* Direct return sees no proof. An open connection gets its grade from presume_open(), if there is room. */
INLINE __u8 grade_in(const struct tcp_rule *rule, bool sees_replies)
{
	return rule->grade == GRADE_PROVEN && !sees_replies ? GRADE_UNPROVEN : rule->grade;
}

GLOBAL int take_tcp_event(__u32 id, __u64 event, int sees_replies)
{
	struct flow *flow = flow_at(id);

	if (!flow || event >= TCP_EVENTS || !rule_for(flow->lease.state)->next[event])
		return 0;

	/* The two directions may be on two CPUs, so a lock keeps one FIN's change of state from overwriting the other's. */
	struct lease_lock *guard = lock_for(id / WAYS);
	__u64 time = now();

	if (!guard)
		return 0;
	bpf_spin_lock(&guard->lock);

	__u8 next = rule_for(flow->lease.state)->next[event];
	const struct tcp_rule *rule = rule_for(next - 1);

	if (next)
		set_lease(&flow->lease, (union lease_word){ { time, time >> 32, rule->timeout, next - 1, grade_in(rule, sees_replies) } }.word);
	bpf_spin_unlock(&guard->lock);
	return 0;
}

/* Until the server has been heard, no acknowledgement may match. */
INLINE struct tcp_flow first_numbers(const struct packet *p)
{
	return (struct tcp_flow){ .client_next = p->segment.sequence, .server_next = finish_hash(p->flow_hash) >> 32 };
}

INLINE void begin_tcp_flow(const struct packet *p, struct flow *flow)
{
	enum tcp_state state = is_syn(&p->in) ? TCP_SYN_SENT : TCP_TAKEN_OVER;
	union lease_word first = { .word = new_lease(now(), state, GRADE_UNPROVEN) };

	flow->tcp = first_numbers(p);
	first.lease.timeout = rule_for(state)->timeout;
	set_lease(&flow->lease, first.word);
}

/*
 * Behind `nat` and `dnat`, the server's acknowledgements say what is due, so a segment far from that is not believed.
 * Direct return must believe the client. A retransmission must not lower the number: a keep-alive acknowledges it,
 * and the server obeys the reset that this may draw only if the number is right.
 */
INLINE void follow_client_numbers(struct tcp_flow *tcp, const struct segment *segment, bool sees_replies)
{
	if (!sees_replies && segment->acknowledgement != tcp->server_next) {
		tcp->may_have_server_fin = segment->acknowledgement - tcp->server_next == 1;
		tcp->server_next = segment->acknowledgement;
	}

	bool is_repeated = tcp->client_next - segment_end(segment) <= NEAR;

	if (!is_repeated && (!sees_replies || is_near(segment->sequence, tcp->client_next)))
		tcp->client_next = segment_end(segment);
}

/* Returns whether the segment goes beyond all that the server has sent before. */
INLINE bool follow_server_numbers(struct tcp_flow *tcp, const struct segment *segment)
{
	bool is_new = tcp->server_next - segment_end(segment) > MOST_IN_FLIGHT;

	tcp->client_next = segment->acknowledgement;
	if (is_new)
		tcp->server_next = segment_end(segment);
	return is_new;
}

/* Whether the client's segment ends the handshake of this flow. */
INLINE bool completes_handshake(const struct packet *p, const struct flow *flow)
{
	return flow->lease.state == TCP_SYN_RECEIVED && (p->segment.flags & (TCP_SYN | TCP_ACK | TCP_RST)) == TCP_ACK &&
	       p->segment.acknowledgement == flow->tcp.server_next;
}

/*
 * Direct return infers the server's segments from what the client acknowledges. It assumes that an ACK after a SYN
 * ends a handshake. If the client has closed, and its acknowledgement last grew by exactly one, that was for a FIN.
 */
INLINE void infer_server_events(const struct packet *p, const struct flow *flow)
{
	__u32 progress = p->segment.acknowledgement - flow->tcp.server_next;

	if (is_opening(flow))
		take_tcp_event(p->flow, SERVER_SYN, false);
	take_tcp_event(p->flow, SERVER_ACK, false);
	if (progress - 1 < MOST_IN_FLIGHT || is_opening(flow))
		take_tcp_event(p->flow, SERVER_DATA, false);
}

INLINE void follow_client_syn(const struct packet *p, struct flow *flow)
{
	take_tcp_event(p->flow, CLIENT_SYN, true);
	if (!is_opening(flow))
		return;
	if (flow->lease.state == TCP_SYN_SENT)
		flow->tcp = first_numbers(p);
	flow->tcp.client_next = segment_end(&p->segment);
}

/* For a client's segment on p->flow. */
GLOBAL int follow_client_segment(struct xdp_md *ctx, int is_new, int sees_replies)
{
	struct packet *p = current_packet();
	struct flow *flow = p ? flow_at(p->flow) : NULL;

	if (!enabled(FEATURE_TCP) || !flow)
		return 0;

	const struct segment *segment = &p->segment;

	if (is_new)
		begin_tcp_flow(p, flow);
	renew(&flow->lease);
	if (is_syn(&p->in)) {
		follow_client_syn(p, flow);
		return 0;
	}
	if (segment->flags & TCP_RST) {
		/* State version 2 kept no sequence numbers under direct return. */
		if (!is_near(segment->sequence, flow->tcp.client_next) && flow->tcp.client_next)
			return 0;
		take_tcp_event(p->flow, EITHER_RESETS, sees_replies);
		if (flow->lease.state == TCP_RESET)
			flow->tcp.client_next = segment->sequence;
		return 0;
	}
	if (!(segment->flags & TCP_ACK) || flow->lease.state == TCP_TIME_WAIT)
		return 0;

	if (!sees_replies && !is_new)
		infer_server_events(p, flow);
	follow_client_numbers(&flow->tcp, segment, sees_replies);

	/* One segment can end a handshake and close, or close and acknowledge the server's FIN. */
	bool acks_all = sees_replies && segment->acknowledgement == flow->tcp.server_next;

	if (acks_all)
		take_tcp_event(p->flow, CLIENT_ACKS_ALL, true);
	if (segment->flags & TCP_FIN)
		take_tcp_event(p->flow, sees_replies ? CLIENT_FIN : CLIENT_FIN_UNANSWERED, sees_replies);
	if (segment->flags & TCP_FIN && acks_all)
		take_tcp_event(p->flow, CLIENT_ACKS_ALL, true);
	if (flow->lease.state == TCP_HALF_CLOSED && flow->tcp.may_have_server_fin)
		take_tcp_event(p->flow, SERVER_FIN, false);
	if (flow->lease.state == TCP_TIME_WAIT)
		flow->tcp.last_timestamp = read_timestamp(ctx);
	return 0;
}

INLINE void presume_open(const struct packet *p, struct flow *flow)
{
	if (flow->lease.state == TCP_ESTABLISHED && flow->lease.grade != GRADE_PROVEN && has_room_to_presume(TABLE_TCP_FLOWS, p->flow))
		flow->lease.grade = GRADE_PROVEN;
}

/* Whether the server's SYN-ACK answers a SYN that went by this flow. */
INLINE bool answers_our_syn(const struct packet *p, const struct flow *flow)
{
	return is_near(p->segment.acknowledgement, flow->tcp.client_next);
}

/* A server obeys a reset at the very number that it expects (RFC 5961, 3.2), so it sent such a segment earlier. */
INLINE bool has_crossed_reset(const struct packet *p, const struct flow *flow)
{
	return flow->lease.state == TCP_RESET && p->segment.acknowledgement == flow->tcp.client_next;
}

/* For a server's segment on p->flow. */
GLOBAL int follow_server_segment(void)
{
	const struct packet *p = current_packet();
	struct flow *flow = p ? flow_at(p->flow) : NULL;

	if (!enabled(FEATURE_TCP) || !flow)
		return 0;

	const struct segment *segment = &p->segment;

	if (segment->flags & TCP_RST)
		return take_tcp_event(p->flow, EITHER_RESETS, true);
	if (segment->flags & TCP_SYN) {
		if (is_opening(flow))
			flow->tcp.server_next = segment_end(segment);
		return take_tcp_event(p->flow, SERVER_SYN, true);
	}

	/* A server in TIME_WAIT answers a SYN that does not suit it with an ACK, which belongs to the last connection. */
	if (flow->lease.state == TCP_TIME_WAIT || flow->lease.state == TCP_SYN_SENT)
		return 0;

	if (flow->lease.state == TCP_TAKEN_OVER)
		flow->tcp.server_next = segment->sequence;

	bool has_crossed = has_crossed_reset(p, flow);
	bool is_new = follow_server_numbers(&flow->tcp, segment);

	if (!segment->length && !(segment->flags & TCP_FIN) && !has_crossed)
		take_tcp_event(p->flow, SERVER_ACK, true);
	else if (is_new)
		take_tcp_event(p->flow, SERVER_DATA, true);
	if (segment->flags & TCP_FIN)
		take_tcp_event(p->flow, SERVER_FIN, true);

	/* Servers answer forged segments too, so replies keep only a proven flow alive. */
	if (flow->lease.grade == GRADE_PROVEN)
		renew(&flow->lease);
	return 0;
}
