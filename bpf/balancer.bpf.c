/*
 * The balancer's data plane:
 *
 *   parse -> service? -> Retry gate -> SID -> learned CID -> flow -> Maglev -> forward
 *               | no         | needs a token
 *        reply, or pass    agent
 *
 * A packet that repeats its flow's last decision takes the express lane past all but the last.
 */
#include "express.h"
#include "forward.h"
#include "icmp.h"
#include "irregular.h"
#include "parse.h"
#include "probe.h"
#include "reply.h"
#include "retry.h"
#include "route.h"
#include "shortcut.h"
#include "trace.h"

INLINE int balance(struct xdp_md *ctx, struct packet *p)
{
	if (settings.link.unfinished_checksums)
		notice_unfinished_checksum(ctx);
	read_dcid(ctx, p);
	identify_flow(p);

	if (unlikely(p->long_header)) {
		if (is_probe(ctx, p)) {
			route_probe(p);
			return forward(ctx);
		}

		int action = enabled(FEATURE_RETRY) ? retry_gate(ctx) : CONTINUE;

		if (action != CONTINUE)
			return action == XDP_REDIRECT ? hand_to_agent(ctx) : action;
	}

	const struct shortcut *shortcut = p->long_header ? NULL : find_shortcut(p);

	if (shortcut && follow_shortcut(p, p->cid, shortcut))
		return forward(ctx);

	route();

	int action = forward(ctx);

	update_shortcut();
	return action;
}

INLINE int handle_datagram(struct xdp_md *ctx, struct packet *p, const struct runtime *live)
{
	int action = CONTINUE;

	p->service = find_service(&p->in.tuple.destination, p->in.tuple.destination_port);
	if (p->service) {
		if (enabled(FEATURE_NAT | FEATURE_DNAT) && unlikely(live->hops_moved))
			cancel_move(p);
		return balance(ctx, p);
	}

	if (enabled(FEATURE_NAT))
		action = return_to_client(ctx, p, live, false);
	if (enabled(FEATURE_DNAT) && action == CONTINUE)
		action = return_to_client(ctx, p, live, true);
	if (enabled(FEATURE_PROBES) && action == CONTINUE && p->in.tuple.destination_port == live->probe_port)
		action = take_probe_answer(ctx);
	return action == CONTINUE ? pass(p, PASS_OTHER) : action;
}

INLINE int handle_frame(struct xdp_md *ctx, struct packet *p, const struct runtime *live)
{
	int action;

	switch (parse(ctx, p)) {
	case SHAPE_DATAGRAM:
		return handle_datagram(ctx, p, live);
	case SHAPE_ICMP:
		action = relay_icmp(ctx);
		return action == CONTINUE ? forward(ctx) : action;
	case SHAPE_IRREGULAR:
		return refuse_irregular(ctx);
	case SHAPE_UNKNOWN_VLAN:
		return pass(p, PASS_UNKNOWN_VLAN);
	case SHAPE_FORGED_RELAY:
		return drop(p, DROP_FORGED_RELAY);
	default:
		return pass(p, PASS_OTHER);
	}
}

GLOBAL int run_stages(struct xdp_md *ctx)
{
	struct packet *p = current_packet();
	const struct runtime *live = element(&runtime, 0);

	if (!p || !live)
		return XDP_ABORTED;
	hold_maps();

	p->service = p->server = p->cid_length = 0;
	p->is_reply = p->checksum_unfinished = false;
	if (enabled(FEATURE_RELAY))
		p->displacement = 0;
	p->injected = enabled(FEATURE_RETRY | FEATURE_PROBES) &&
		      ctx->ingress_ifindex == live->taps[settings.link_slot % MAX_LINKS];

	int action = handle_frame(ctx, p, live);

	count_outcome(p);
	if (unlikely(live->trace_budget > 0))
		trace();
	return action;
}

SEC("xdp")
int quiclb_xdp(struct xdp_md *ctx)
{
	int action = take_express_lane(ctx);

	return action == CONTINUE ? run_stages(ctx) : action;
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
