/*
 * Whose TCP segment it is. Reads p->segment and flow.
 *
 *   a SYN ──► OPENED ── the connection's socket sends ──► ESTABLISHED
 *   a SYN that came by no balancer ──► DIRECT
 */
#pragma once

#include "join/splice.h"

/* More than one batch of segments, and a small enough part of all numbers that another connection seldom falls in it. */
#define NEAR (1 << 17)

INLINE bool is_near(__be32 number, __u32 expected)
{
	return bpf_ntohl(number) - expected + NEAR < 2 * NEAR;
}

/* No window that the client of a spliced connection can see is this large. */
#define FAR (1 << (16 + SPLICE_SCALE))

INLINE bool is_far(__be32 number, __u32 expected)
{
	return bpf_ntohl(number) - expected + FAR > 2 * FAR;
}

INLINE bool is_syn(const struct packet *p)
{
	return p->segment.syn && !p->segment.ack;
}

/* Under a SYN flood, a listening socket keeps nothing. It knows the last segment of a handshake by its cookie. */
INLINE bool has_our_cookie(struct packet *p, struct bpf_sock *socket)
{
	const struct headers headers = { .tuple = p->local };
	bool ipv6 = !is_ipv4(&p->local.source);

	write_ip(p->buffer, &headers, ipv6, IPPROTO_TCP, 0);
	p->segment.dest = p->local.destination_port;
	return !bpf_tcp_check_syncookie(socket, p->buffer, sizeof(struct ipv6hdr), &p->segment, sizeof(p->segment));
}

GLOBAL int judge_segment(struct __sk_buff *skb)
{
	struct packet *p = current_packet();

	if (!p)
		return NOT_MINE;

	const struct flow *flow = flow_at(p->flow);

	/*
	 * The numbers also tell what a socket cannot: whose connection has just ended, and which of two servers
	 * the client has heard, when a repeated SYN has reached them both.
	 */
	if (flow) {
		__u32 sent = flow->tcp.sequence + sequence_shift(flow);

		if (flow->state == FLOW_DIRECT || flow->splice_stage == SPLICE_AWAITS_ANSWER || flow->splice_stage == SPLICE_OBSTRUCTED)
			return NOT_MINE;
		if (p->segment.ack ? is_near(p->segment.ack_seq, sent) : is_near(p->segment.seq, flow->tcp.acknowledgement))
			return MINE;

		/* A new connection that has had a cookie, from a port whose last one the client has forgotten. */
		if (flow->splice_stage == SPLICE_SHIFTS && is_far(p->segment.seq, flow->tcp.acknowledgement))
			return NOT_MINE;
	}

	struct bpf_sock *socket = find_socket(skb, p, &p->local);

	if (!socket)
		return NOT_MINE;

	__u32 state = socket->state;
	bool is_mine = is_open_state(state) || (state == BPF_TCP_NEW_SYN_RECV && !flow) ||
		       (state == BPF_TCP_LISTEN && has_our_cookie(p, socket));

	bpf_sk_release(socket);
	return is_mine ? MINE : NOT_MINE;
}

/* Returns false if the segment would reach a connection that the same client port has to another of our addresses. */
GLOBAL int follow_client_segment(struct __sk_buff *skb)
{
	struct packet *p = current_packet();

	if (!p)
		return false;

	const struct flow *flow = flow_at(p->flow);
	bool is_same = flow && flow->state != FLOW_DIRECT && same_tuple(&flow->back.public, &p->back.public);

	p->begins_flow = false;
	if (is_same && (!is_syn(p) || (has_cookie(p) && flow->splice_stage == SPLICE_OBSTRUCTED)))
		return exchange_way_back(true);
	if (flow && is_open(skb, p, &p->local))
		return is_same;
	begin_flow(skb, FLOW_OPENED);
	p->begins_flow = true;
	return true;
}

/*
 * Notes a SYN that came by no balancer. Its answers are then left alone, and no balancer's packet reaches that
 * connection.
 */
GLOBAL int follow_direct_syn(struct __sk_buff *skb)
{
	struct packet *p = current_packet();

	find_flow();
	return p && (p->flow == NO_FLOW || !is_open(skb, p, &p->local)) ? begin_flow(skb, FLOW_DIRECT) : 0;
}

INLINE void follow_server_segment(struct __sk_buff *skb, const struct packet *p, struct flow *flow)
{
	const struct bpf_sock *socket = skb->sk;

	/* A reset may answer anybody's segment, and takes its numbers from that. */
	if (p->segment.rst)
		return;
	flow->tcp.sequence = bpf_ntohl(p->segment.seq);
	flow->tcp.acknowledgement = bpf_ntohl(p->segment.ack_seq);
	if (!p->segment.syn && socket && is_open_state(socket->state))
		flow->state = FLOW_ESTABLISHED;
}
