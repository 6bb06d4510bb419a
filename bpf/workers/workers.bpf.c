/*
 * Picks one of a server's SO_REUSEPORT sockets for each datagram:
 *
 *   DCID -> has an affinity? -> names a worker? -> hash over the workers that take new connections
 */
#define BANKS 1

#include "lib/cid/decode.h"
#include "lib/metadata.h"
#include "workers/datagram.h"

#define NOBODY MAX_WORKERS
#define ANY_PATH (1ULL << 32)
#define HANDSHAKE_NANOSECONDS (30 * 1000000000ULL)

/* Also the test of whether a worker lives. A failure leaves an earlier selection standing. */
INLINE bool select_worker(struct sk_reuseport_md *ctx, __u32 worker)
{
	return !bpf_sk_select_reuseport(ctx, &sockets, &worker, 0);
}

INLINE bool is_draining(__u32 worker)
{
	const struct worker_slot *slot = lookup(&worker_slots, worker);

	return slot && slot->draining;
}

/* Cuts a CID that names a worker to the octets that count, so that both header forms give the same. */
INLINE __u32 named_worker(struct sk_reuseport_md *ctx, struct datagram *d)
{
	__u64 selector = (d->cid[0] & 0xff) >> settings.config_shift & 7;
	__u32 index = settings.cid_configs[selector];
	__u64 octet = settings.worker_octets[selector];
	const struct cid_config *config = lookup_banked(&cid_configs, index);
	__u32 slot = server_named_by(index, d->cid_length, d->cid[0], d->cid[1], d->cid[2]);

	if (!slot || !config || octet >= d->cid_length)
		return NOBODY;
	load_cid(ctx, d, config->cid_length);
	return octet ? load_word(ctx, d->cid_offset + octet, ctx->len) & 0xff : slot - 1;
}

/*
 * A CID that the server did not choose stays with the worker that first got it. That holds a
 * handshake together, and also a connection that keeps the SCID of the balancer's Retry.
 */
INLINE __u64 cid_key(const struct datagram *d, __u64 path)
{
	return hash_words(mix(path), d->cid[0], d->cid[1], d->cid[2]);
}

INLINE bool select_by_affinity(struct sk_reuseport_md *ctx, __u64 key)
{
	const struct affinity *affinity = bpf_map_lookup_elem(&affinities, &key);

	return affinity && select_worker(ctx, affinity->worker);
}

/* An Initial that names a draining worker is a new connection, unless its sender has just begun one there. */
INLINE __u64 handshake_key(const struct sk_reuseport_md *ctx, __u32 worker)
{
	return (__u64)ctx->hash << 32 | worker;
}

INLINE bool is_shaking_hands(const struct sk_reuseport_md *ctx, __u32 worker)
{
	__u64 key = handshake_key(ctx, worker);
	const struct affinity *affinity = bpf_map_lookup_elem(&affinities, &key);

	return affinity && bpf_ktime_get_ns() < affinity->time + HANDSHAKE_NANOSECONDS;
}

INLINE void set_affinity(__u64 key, __u32 worker)
{
	struct affinity affinity;

	__builtin_memset(&affinity, 0, sizeof(affinity));
	affinity.time = bpf_ktime_get_ns();
	affinity.worker = worker;
	bpf_map_update_elem(&affinities, &key, &affinity, BPF_ANY);
}

/* One step of rendezvous hashing. A bid is a score with the worker's number in its low bits. */
GLOBAL __u64 outbid(struct sk_reuseport_md *ctx, __u32 worker, __u64 best)
{
	__u64 bid = (hash_words(0, ctx->hash, worker, 0) | 1ULL << 63) / MAX_WORKERS * MAX_WORKERS + worker;

	return bid > best && !is_draining(worker) && select_worker(ctx, worker) ? bid : best;
}

/* By the 4-tuple, so that a worker's coming or going moves no other worker's flows. */
GLOBAL __u32 select_by_hash(struct sk_reuseport_md *ctx)
{
	__u64 best = 0;

	for (__u64 worker = 0; worker < settings.worker_count; worker++)
		best = outbid(ctx, worker, best);
	return best ? best % MAX_WORKERS : NOBODY;
}

INLINE enum outcome open_connection(struct sk_reuseport_md *ctx, __u64 key, __u32 worker)
{
	struct worker_slot *slot = lookup(&worker_slots, worker);

	if (!slot)
		return REFUSED;
	set_affinity(key, worker);
	set_affinity(handshake_key(ctx, worker), worker);
	__sync_fetch_and_add(&slot->connections, 1);
	return NEW_CONNECTION;
}

INLINE enum outcome steer(struct sk_reuseport_md *ctx)
{
	struct datagram d;

	read_datagram(ctx, &d);

	__u32 named = named_worker(ctx, &d);
	__u64 key = cid_key(&d, ctx->hash), roaming_key = cid_key(&d, ANY_PATH);
	bool may_roam = settings.has_nonces && named != NOBODY;

	if (select_by_affinity(ctx, key) || (may_roam && select_by_affinity(ctx, roaming_key)))
		return BY_PIN;

	if (select_worker(ctx, named)) {
		if (!d.opens || is_shaking_hands(ctx, named))
			return BY_CID;
		if (!is_draining(named))
			return open_connection(ctx, key, named);
		/*
		 * Otherwise a stranger who has seen one of the connection's CIDs could move the connection to another
		 * worker.
		 */
		may_roam = false;
	}

	__u32 worker = select_by_hash(ctx);

	if (d.opens)
		return open_connection(ctx, may_roam ? roaming_key : key, worker);
	/* The connection's worker has gone. Another may be able to send a stateless reset. */
	return worker == NOBODY ? REFUSED : BY_HASH;
}

SEC("sk_reuseport")
int quiclb_workers(struct sk_reuseport_md *ctx)
{
	enum outcome outcome = steer(ctx);
	__u64 *count = lookup(&counts, outcome);

	hold_metadata();
	if (count)
		++*count;
	return outcome == REFUSED ? SK_DROP : SK_PASS;
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
