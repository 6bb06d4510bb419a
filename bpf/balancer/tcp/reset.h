/*
 * Answers a TCP client that cannot be served with a reset, so that it tries elsewhere rather than wait.
 * Reads what route.h wrote. Writes p->outcome and p->out.
 */
#pragma once

#include "balancer/tcp/lifecycle.h"
#include "balancer/tcp/write.h"
#include "lib/rate.h"

/* On each CPU: 1,000 a second, in bursts of 200. A client that gets none repeats its segment. */
#define RESET_INTERVAL_NS 1000000
#define RESET_BURST 200

/* Linux waits this long before its fourth retransmission, on a short path. */
#define LONG_SILENCE_MS 1500

/*
 * A server that misses its probes may only be too busy to accept, and still serve the connections that it has. So the
 * client must have missed an answer too. Where every server fails, the probes may be at fault, and one lost segment
 * proves too little.
 */
INLINE bool waits_for_dead_server(const struct packet *p, const struct flow *flow)
{
	const struct server_use *use = configured(p, &availability, p->server);
	const struct server *server = configured(p, &servers, p->server);

	/* The client's own reset goes on, and ends the flow. */
	if (!use || !server || !use->is_dead || p->segment.flags & TCP_RST)
		return false;
	if (!has_next_hop(server))
		return true;
	return flow && repeats_segment(&flow->tcp, &p->segment) &&
	       (use->availability[TRANSPORT_TCP] != SERVER_ACCEPTS ||
		1000 * idle_time(&flow->lease) >= (__u64)LONG_SILENCE_MS * settings.ticks_per_second);
}

/* A reset to a forged group address would reach many hosts. */
INLINE bool has_unicast_source(const struct headers *h)
{
	return h->ipv6 ? (__u8)h->tuple.source.word[0] != 0xff : (__u8)to_ipv4(&h->tuple.source) < 224;
}

/* Turns the segment into its reset, as RFC 9293, section 3.10.7.1 has it for a connection that does not exist. */
INLINE int reset_client(struct xdp_md *ctx, struct packet *p)
{
	if (p->segment.flags & TCP_RST || p->is_fragment || !has_unicast_source(&p->in) ||
	    !is_within_rate(&p->next_reset_time, RESET_INTERVAL_NS, RESET_BURST))
		return XDP_DROP;
	if (p->segment.flags & TCP_ACK)
		p->draft = bare_draft(TCP_RST, p->segment.acknowledgement, 0, 0);
	else
		p->draft = bare_draft(TCP_RST | TCP_ACK, 0, segment_end(&p->segment), 0);
	if (!write_answer(ctx, p))
		return XDP_DROP;
	take_tcp_event(p->flow, EITHER_RESETS, true);
	count_event(p, EVENT_RESETS_SENT);
	return send_answer(ctx);
}

/* Returns CONTINUE if the segment has a server to go to. */
GLOBAL int refuse_unserved(struct xdp_md *ctx)
{
	struct packet *p = current_packet();

	if (!enabled(FEATURE_TCP) || !p || likely(p->server && !waits_for_dead_server(p, flow_at(p->flow))))
		return CONTINUE;
	p->outcome = p->server ? DROP_DEAD_SERVER : DROP_NO_SERVER;
	return reset_client(ctx, p);
}
