/*
 * SYN cookies under `join` (splice/gate.h). The server translates, so the balancer keeps only an exception.
 *
 * With no flow to go by, a segment is looked at for a cookie once the first server has sent it back. So the segments of
 * open connections cost nothing more.
 */
#pragma once

#include "balancer/join/chances.h"
#include "balancer/splice/gate.h"

/* Returns CONTINUE unless the segment goes to the agent. */
GLOBAL int hold_returned(struct xdp_md *ctx)
{
	struct packet *p = current_packet();

	if (!enabled(FEATURE_SPLICE) || !p || p->returned.kind != JOIN_RETURN || p->returned.asked ||
	    is_answered(p->segment.acknowledgement - 1))
		return CONTINUE;
	pose_as_from_neighbour(ctx, p);
	return hold_for_agent(ctx);
}

/* After choose_joined_server(). What the agent has given back must not come to it again. */
INLINE void mark_spliced(struct packet *p)
{
	if (!enabled(FEATURE_SPLICE) || !is_tcp(p))
		return;
	if (opens_splice(p) || (seeks_listener(p) && p->returned.flags & JOIN_SPLICED))
		p->tunnel.flags = JOIN_SPLICED;
	else if (!p->opens && (p->injected || p->is_posed))
		p->tunnel.asked = 1 << CANDIDATE_FIRST_CHOICE;
}

/*
 * For a SYN-ACK in a JOIN_REPLY. If the server has given it one of our cookies for a number, it becomes the client's
 * answer, and this returns POSED.
 */
GLOBAL int answer_joined_server(struct xdp_md *ctx)
{
	struct packet *p = current_packet();

	if (!enabled(FEATURE_SPLICE) || !enabled(FEATURE_JOIN) || !p || !p->returned.server)
		return CONTINUE;
	read_segment(ctx, p);
	p->service = find_service(p, &p->in.tuple.source, p->in.tuple.source_port);
	reverse(&p->in.tuple);

	__u32 cookie = p->segment.sequence;

	if (offset_by_cookie(cookie, p->segment.acknowledgement)) {
		reverse(&p->in.tuple);
		return CONTINUE;
	}
	if (settings.link.unfinished_checksums)
		notice_unfinished_checksum(ctx);
	read_options(ctx);

	/* A repeated SYN may have reached a second server. The first to answer has the connection. */
	if (!is_answered(cookie)) {
		note_server_traits(cookie, p->in.ipv6);
		note_exception(exception_key(maglev_hash(p), 0), p->returned.server);
		note_answer(cookie);
	}
	draft_last_ack(p, cookie, p->segment.acknowledgement);
	*(__u64 *)&p->last_hop = p->returned.echo;
	p->out.tuple = p->in.tuple;
	p->returned.kind = 0;
	return pose_as_client(ctx) ? POSED : drop(p, DROP_NO_HEADROOM);
}
