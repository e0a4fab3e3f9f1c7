#pragma once

#include "prefetch/tape/tape.h"

namespace farmem {

// Makes one entry of single pages that follow one another in even steps, so that the player's
// bounded look-ahead holds many more of them. An entry still spans less than a chunk.
void JoinStrides(Tape& tape);

}  // namespace farmem
