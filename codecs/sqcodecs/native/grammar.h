/* Sequitur's grammar, built step for step as in algorithms/_grammar.py.
 *
 * Nodes are named by their index. Each rule is a ring of nodes closed by a guard node. A symbol below 256 is a
 * byte; any other is the index of a rule's guard, so nodes are numbered from 256.
 */
#ifndef SQ_GRAMMAR_H
#define SQ_GRAMMAR_H

#include "buffer.h"

#define START_RULE 256

typedef struct {
    int32_t symbol; /* in a guard, -1 minus the uses of its rule; -1 in a dead node too */
    int32_t previous, next;
} node;

typedef struct {
    int32_t left, right, node; /* node is 0 in an empty slot */
} digram;

typedef struct {
    node *nodes;
    int32_t node_count;
    int32_t spare, dying; /* lists of dead nodes; the dying may still be named in `pending` */
    digram *digrams;      /* open addressing, at most half full */
    uint32_t digram_count, digram_mask;
    sq_buffer pending; /* a stack of nodes whose digrams are to be checked */
    int failed;
} grammar;

static inline void stack_push(sq_buffer *stack, int32_t value) {
    uint8_t *top = sq_extend(stack, sizeof value);
    if (top) memcpy(top, &value, sizeof value);
}

static inline int32_t stack_pop(sq_buffer *stack) {
    int32_t value;
    stack->size -= sizeof value;
    memcpy(&value, stack->data + stack->size, sizeof value);
    return value;
}

static inline int is_guard(const grammar *g, int32_t at) { return g->nodes[at].symbol < 0; }

static inline uint32_t digram_home(const grammar *g, int32_t left, int32_t right) {
    uint64_t hash = ((uint64_t)left << 24 ^ (uint64_t)right) * 0x9E3779B97F4A7C15u;
    return (uint32_t)((hash >> 32) * (g->digram_mask + 1) >> 32);
}

/* The digram's slot, or the empty one where it would go. */
static inline digram *digram_find(const grammar *g, int32_t left, int32_t right) {
    for (uint32_t at = digram_home(g, left, right);; at = (at + 1) & g->digram_mask) {
        digram *slot = &g->digrams[at];
        if (!slot->node || (slot->left == left && slot->right == right)) return slot;
    }
}

static void digrams_resize(grammar *g, uint32_t slot_count) {
    digram *old = g->digrams, *fresh = calloc(slot_count, sizeof *fresh);
    uint32_t old_count = old ? g->digram_mask + 1 : 0;
    if (!fresh) {
        g->failed = 1;
        return;
    }
    g->digrams = fresh;
    g->digram_mask = slot_count - 1;
    for (uint32_t i = 0; i < old_count; i++)
        if (old[i].node) *digram_find(g, old[i].left, old[i].right) = old[i];
    free(old);
}

/* Later entries move back into the hole, so that no search stops short at it. */
static inline void digram_remove(grammar *g, digram *slot) {
    uint32_t mask = g->digram_mask, hole = (uint32_t)(slot - g->digrams);
    for (uint32_t at = (hole + 1) & mask; g->digrams[at].node; at = (at + 1) & mask) {
        uint32_t home = digram_home(g, g->digrams[at].left, g->digrams[at].right);
        if (((at - home) & mask) >= ((at - hole) & mask)) {
            g->digrams[hole] = g->digrams[at];
            hole = at;
        }
    }
    g->digrams[hole].node = 0;
    g->digram_count--;
}

static inline void join(grammar *g, int32_t left, int32_t right) {
    g->nodes[left].next = right;
    g->nodes[right].previous = left;
}

static inline void count_use(grammar *g, int32_t symbol, int32_t change) {
    if (symbol >= START_RULE) g->nodes[symbol].symbol -= change;
}

/* A ring of its own; a guard if `symbol` is -1. */
static inline int32_t new_node(grammar *g, int32_t symbol) {
    int32_t at = g->spare;
    if (at)
        g->spare = g->nodes[at].next;
    else
        at = g->node_count++;
    g->nodes[at] = (node){symbol, at, at};
    return at;
}

static inline void kill_node(grammar *g, int32_t at) {
    g->nodes[at] = (node){-1, 0, g->dying};
    g->dying = at;
}

static inline void append(grammar *g, int32_t rule, int32_t symbol) {
    int32_t at = new_node(g, symbol);
    join(g, g->nodes[rule].previous, at);
    join(g, at, rule);
    count_use(g, symbol, 1);
}

static inline void forget(grammar *g, int32_t at) {
    node first = g->nodes[at];
    int32_t right = g->nodes[first.next].symbol;
    if (first.symbol < 0 || right < 0) return;
    digram *slot = digram_find(g, first.symbol, right);
    if (slot->node != at) return;
    digram_remove(g, slot);
    if (first.symbol == right) {
        stack_push(&g->pending, first.previous);
        stack_push(&g->pending, first.next);
    }
}

static void substitute(grammar *g, int32_t first, int32_t rule) {
    int32_t before = g->nodes[first].previous, second = g->nodes[first].next;
    forget(g, before);
    forget(g, first);
    forget(g, second);
    count_use(g, g->nodes[first].symbol, -1);
    count_use(g, g->nodes[second].symbol, -1);
    count_use(g, rule, 1);
    g->nodes[first].symbol = rule;
    join(g, first, g->nodes[second].next);
    kill_node(g, second);
    stack_push(&g->pending, first);
    stack_push(&g->pending, before);
}

static inline void inline_if_used_once(grammar *g, int32_t at) {
    node use = g->nodes[at];
    if (use.symbol < START_RULE || g->nodes[use.symbol].symbol != -2) return;
    node guard = g->nodes[use.symbol];
    forget(g, use.previous);
    forget(g, at);
    join(g, use.previous, guard.next);
    join(g, guard.previous, use.next);
    kill_node(g, at);
    kill_node(g, use.symbol);
    stack_push(&g->pending, guard.previous);
    stack_push(&g->pending, use.previous);
}

static inline int is_whole_rule(const grammar *g, int32_t first) {
    return is_guard(g, g->nodes[first].previous) && is_guard(g, g->nodes[g->nodes[first].next].next);
}

static inline void check(grammar *g, int32_t at) {
    if (is_guard(g, at) || is_guard(g, g->nodes[at].next)) return;
    int32_t left = g->nodes[at].symbol, right = g->nodes[g->nodes[at].next].symbol;
    digram *slot = digram_find(g, left, right);
    int32_t other = slot->node, rule;
    if (!other) {
        *slot = (digram){left, right, at};
        if (++g->digram_count > g->digram_mask / 2) digrams_resize(g, 2 * (g->digram_mask + 1));
        return;
    }
    if (other == at || other == g->nodes[at].next || other == g->nodes[at].previous) return;
    if (is_whole_rule(g, at)) return;
    if (is_whole_rule(g, other)) {
        rule = g->nodes[other].previous;
    } else {
        rule = new_node(g, -1);
        append(g, rule, left);
        append(g, rule, right);
        substitute(g, other, rule);
        *digram_find(g, left, right) = (digram){left, right, g->nodes[rule].next};
        g->digram_count++;
    }
    substitute(g, at, rule);
    inline_if_used_once(g, g->nodes[rule].next);
    inline_if_used_once(g, g->nodes[rule].previous);
}

static void grammar_free(grammar *g) {
    free(g->nodes);
    free(g->digrams);
    free(g->pending.data);
}

/* Returns 0 when out of memory. Call grammar_free either way. `size` is at most 2^22. */
static int grammar_build(grammar *g, const uint8_t *data, size_t size) {
    size_t capacity = 1024;
    *g = (grammar){.nodes = malloc(capacity * sizeof(node)), .node_count = START_RULE};
    digrams_resize(g, 1024);
    if (!g->nodes || g->failed) return 0;
    new_node(g, -1);
    for (size_t i = 0; i < size; i++) {
        stack_push(&g->pending, g->nodes[START_RULE].previous);
        append(g, START_RULE, data[i]);
        do {
            if (g->failed || g->pending.failed) return 0;
            if ((size_t)g->node_count + 4 > capacity) {
                node *nodes = realloc(g->nodes, (capacity *= 2) * sizeof(node));
                if (!nodes) return 0;
                g->nodes = nodes;
            }
            check(g, stack_pop(&g->pending));
        } while (g->pending.size);
        while (g->dying) {
            int32_t at = g->dying;
            g->dying = g->nodes[at].next;
            g->nodes[at].next = g->spare;
            g->spare = at;
        }
    }
    return 1;
}

#endif
