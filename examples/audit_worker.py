"""Look at what a worker sees, and then let it cheat."""

import torch

import mosaic_compile as mc


class Audited(mc.LocalWorker):
    cheat = False

    def gemm(self, handle, limbs):
        print("The worker sees", limbs[0, 0, :8].tolist(), "...")
        reply = super().gemm(handle, limbs)
        if self.cheat:
            reply[0, 0, 0] ^= 1
        return reply


worker = Audited()
model = mc.compile(torch.nn.Linear(256, 256), workers=[worker])

model(torch.zeros(1, 256))
model(torch.zeros(1, 256))  # The same input, under a new mask.

worker.cheat = True
try:
    model(torch.zeros(1, 256))
except mc.IntegrityError as error:
    print("Caught:", error)
