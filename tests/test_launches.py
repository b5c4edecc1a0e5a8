"""The count of launches and waits, on a program that is small enough to count by hand."""

from experiments.launches import cost_of

PROGRAM = """HloModule jit_solve

%fused (p: f32[4]) -> f32[4] {
  %p = f32[4]{0} parameter(0)
  ROOT %negate.1 = f32[4]{0} negate(%p)
}

%idle (p: f32[4]) -> f32[4] {
  ROOT %p = f32[4]{0} parameter(0)
}

%busy (p: f32[4]) -> f32[4] {
  %p = f32[4]{0} parameter(0)
  %fft.1.0 = c64[3]{0} fft(%p), fft_type=RFFT, fft_length={4}
  ROOT %fft.2 = f32[4]{0} fft(%fft.1.0), fft_type=IRFFT, fft_length={4}
}

%test (p: (s32[], f32[4])) -> pred[] {
  %p = (s32[], f32[4]{0}) parameter(0)
  ROOT %compare_fusion = pred[] fusion(%p), kind=kLoop, calls=%fused
}

%step (p: (s32[], f32[4])) -> (s32[], f32[4]) {
  %p = (s32[], f32[4]{0}) parameter(0)
  %x = f32[4]{0} get-tuple-element(%p), index=1
  %cond.3 = f32[4]{0} conditional(%i, %x, %x), branch_computations={%idle, %busy}
  ROOT %tuple = (s32[], /*index=1*/f32[4]{0}) tuple(%i, %cond.3)
}

ENTRY %main (x: f32[4]) -> f32[4] {
  %x = f32[4]{0} parameter(0)
  %loop_fusion.7 = f32[4]{0} fusion(%x), kind=kLoop, calls=%fused
  %while.1 = (s32[], f32[4]{0}) while(%x), condition=%test, body=%step
  ROOT %while.2 = (s32[], f32[4]{0}) while(%x), condition=%test, body=%busy, "known_trip_count"
}
"""


def test_a_branch_and_a_loop_of_unknown_length_each_wait_for_the_host():
    cost = cost_of(PROGRAM)
    assert str(cost) == "1/0 (3/2) (2/0)"
    assert cost.loops[0].launches == {"fft": 2, "compare_fusion": 1}
